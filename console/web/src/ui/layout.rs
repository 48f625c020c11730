//! What is around every page: the brand, who is signed in, the project switcher and the notices.

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect};
use http::request::Parts;
use http::{StatusCode, Uri};
use penstock_manage::{Capability, Inventory};
use penstock_snapshot::{Console, DEFAULT_NAME, Role};

use super::{PageResult, url_encode};
use crate::SharedConsole;
use crate::failure::Failure;
use crate::identity::Identity;

/// The part of the layout that a page has even before anyone is signed in.
#[derive(Clone)]
pub(super) struct BaseLayout {
    /// The brand's name.
    pub name: String,
    /// The brand's logo, as a data URL.
    pub logo: Option<String>,
    /// The value for the hidden field `csrf` of every form that is posted.
    pub csrf: String,
}

/// What `layout.html` needs for an authenticated caller.
pub(super) struct Layout {
    pub base: BaseLayout,
    pub identity: Identity,
    pub path: String,
    /// The one project that is shown, if it is not all of them.
    pub project: Option<String>,
    /// The projects that the switcher offers.
    pub projects: Vec<ProjectChoice>,
    /// Whether the switcher also offers all projects together.
    pub sees_all: bool,
    /// What the form that led here has done.
    pub notice: Option<&'static str>,
    /// Why the form on this page was refused.
    pub failure: Option<Failure>,
    /// Whether to warn that changes wait for a Release. [`Self::inventory`] sets it.
    pub gate_is_shut: bool,
}

pub(super) struct ProjectChoice {
    pub id: String,
    pub name: String,
}

impl BaseLayout {
    pub fn new(settings: &Console, csrf: String) -> Self {
        Self {
            name: settings.name.clone().unwrap_or("Penstock".into()),
            logo: settings.logo.clone(),
            csrf,
        }
    }
}

impl<S: Sync> FromRequestParts<S> for BaseLayout {
    type Rejection = Failure;

    /// Takes what [`super::protect`] has put into the request.
    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Failure> {
        let base = head.extensions.get::<Self>();
        base.cloned().ok_or_else(|| Failure::missing("page"))
    }
}

impl FromRequestParts<SharedConsole> for Layout {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Failure> {
        let base = BaseLayout::from_request_parts(head, console).await?;
        let identity = Identity::from_request_parts(head, console).await?;
        let Identity { caller, actor, .. } = &identity;
        Ok(Self {
            base,
            path: head.uri.path().into(),
            project: caller.is_confined.then(|| caller.project.clone()),
            projects: project_choices(&identity),
            sees_all: actor.project_roles().is_none() && !actor.is_locked(),
            notice: notice(&head.uri),
            failure: None,
            gate_is_shut: false,
            identity,
        })
    }
}

/// Lists the projects that the caller can see, the undeclared default one included.
fn project_choices(identity: &Identity) -> Vec<ProjectChoice> {
    let actor = &identity.actor;
    let mut choices = Vec::new();
    for (id, project) in &identity.caller.routing().projects {
        if project.org.as_deref().unwrap_or(DEFAULT_NAME) == actor.org {
            let name = project.appearance.display_name.as_ref().unwrap_or(id);
            choices.push(ProjectChoice {
                id: id.clone(),
                name: name.clone(),
            });
        }
    }
    if choices.iter().all(|choice| choice.id != DEFAULT_NAME) {
        let default = ProjectChoice {
            id: DEFAULT_NAME.into(),
            name: "Default".into(),
        };
        choices.insert(0, default);
    }
    choices.retain(|choice| actor.role_in(&choice.id).is_some());
    choices
}

/// Returns the notice that the parameter `done` names. The texts are fixed here, so that a link
/// cannot put words of its own on a page.
fn notice(uri: &Uri) -> Option<&'static str> {
    let mut parameters = url::form_urlencoded::parse(uri.query()?.as_bytes());
    let (_, word) = parameters.find(|(name, _)| name == "done")?;
    match &*word {
        "saved" => Some("Saved."),
        "deleted" => Some("Deleted."),
        "revoked" => Some("The key is revoked."),
        "withdrawn" => Some("The invitation is withdrawn."),
        "released" => Some("The Release is made."),
        "rolled-back" => Some("Rolled back. The gate is shut until you open another Release."),
        "password" => Some("Your password is changed, and your other sessions have ended."),
        _ => None,
    }
}

impl Layout {
    pub fn may(&self, capability: Capability) -> bool {
        self.identity.actor.may(capability)
    }

    /// Returns whether this is the one project that is shown.
    pub fn shows_only(&self, project: &ProjectChoice) -> bool {
        self.project.as_ref() == Some(&project.id)
    }

    /// Lists the roles that the caller may give, the highest first.
    pub fn roles(&self) -> Vec<&'static str> {
        let own_role = self.identity.actor.role();
        let grantable = Role::ALL.into_iter().filter(|role| *role <= own_role);
        grantable.rev().map(Role::name).collect()
    }

    /// Adds the chosen project to a path of the console, which may already have a query.
    pub fn link(&self, path: &str) -> String {
        let Some(project) = &self.project else {
            return path.into();
        };
        let separator = if path.contains('?') { '&' } else { '?' };
        format!("{path}{separator}project={}", url_encode(project))
    }

    /// Reads the resources for a page that changes them, and makes it warn if the gate is shut.
    pub async fn inventory(&mut self) -> Result<Inventory, Failure> {
        let inventory = self.identity.inventory().await?;
        self.gate_is_shut = !inventory.gate_is_open();
        Ok(inventory)
    }

    /// Adds why a form was refused, for drawing its page again.
    pub fn with_failure(mut self, failure: Failure) -> Self {
        self.failure = Some(failure);
        self
    }

    /// Returns the page's status, which is the failure's if its form was refused.
    pub fn status(&self) -> StatusCode {
        self.failure
            .as_ref()
            .map_or(StatusCode::OK, Failure::status)
    }

    pub fn error(&self) -> Option<String> {
        let failure = self.failure.as_ref()?;
        Some(super::sentence(&failure.error))
    }

    /// Sends the browser on after a form has done its work. `word` chooses the [`notice`].
    pub fn redirect_with_notice(&self, path: &str, word: &str) -> PageResult {
        let target = self.link(&format!("{path}?done={word}"));
        Ok(Redirect::to(&target).into_response())
    }
}
