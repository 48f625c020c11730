//! What is around every page: the brand, who is signed in, the navigation and the project switcher.

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;
use http::request::Parts;
use penstock_manage::{Capability, Inventory};
use penstock_snapshot::{Console, DEFAULT_NAME, Role};

use super::{Page, encoded};
use crate::Shared;
use crate::failure::Failure;
use crate::identity::Identity;

/// A page's title and path, and what it needs.
type Entry = (&'static str, &'static str, Capability);

const NAVIGATION: [(&str, &[Entry]); 4] = [
    (
        "Traffic",
        &[
            ("Overview", "/ui", Capability::Read),
            ("Requests", "/ui/requests", Capability::Read),
            ("Sessions", "/ui/sessions", Capability::Read),
            ("Users", "/ui/users", Capability::Read),
            ("Properties", "/ui/properties", Capability::Read),
            ("Guardrails", "/ui/guardrails", Capability::Read),
        ],
    ),
    (
        "Routing",
        &[
            ("Routes", "/ui/routes", Capability::Read),
            ("Experiments", "/ui/experiments", Capability::Read),
            ("Providers", "/ui/providers", Capability::Inspect),
            ("Playground", "/ui/playground", Capability::Call),
        ],
    ),
    (
        "Changes",
        &[
            ("Releases", "/ui/releases", Capability::Inspect),
            ("Configuration", "/ui/config", Capability::Configure),
        ],
    ),
    (
        "Organisation",
        &[
            ("Projects", "/ui/projects", Capability::Read),
            ("Limits", "/ui/limits", Capability::Read),
            ("Keys", "/ui/keys", Capability::Keys),
            ("Members", "/ui/members", Capability::Members),
            ("Audit log", "/ui/audit", Capability::Members),
        ],
    ),
];

/// What a form has done, by the word that its redirect gives as `done`. A link cannot put other words on a page.
const NOTICES: [(&str, &str); 7] = [
    ("saved", "Saved."),
    ("deleted", "Deleted."),
    ("revoked", "The key is revoked."),
    ("withdrawn", "The invitation is withdrawn."),
    ("released", "The Release is made."),
    (
        "rolled-back",
        "Rolled back. The gate is shut until you open another Release.",
    ),
    (
        "password",
        "Your password is changed, and your other sessions have ended.",
    ),
];

/// What a page has even before anyone is signed in.
#[derive(Clone)]
pub(super) struct Look {
    pub name: String,
    /// A data URL.
    pub logo: Option<String>,
    /// For the hidden field `csrf` of every form that is posted.
    pub csrf: String,
}

pub(super) struct Frame {
    pub look: Look,
    pub identity: Identity,
    pub path: String,
    /// The one project that is shown, if it is not all of them.
    pub project: Option<String>,
    /// The ids and names of those that can be chosen.
    pub projects: Vec<(String, String)>,
    /// Whether all of them together is a choice too.
    pub sees_all: bool,
    pub notice: Option<&'static str>,
    /// Why the form on this page was refused.
    pub failure: Option<Failure>,

    pub gate_is_shut: bool,
}

pub(super) struct Link {
    pub title: &'static str,
    pub href: String,
    pub is_current: bool,
}

impl Look {
    pub fn new(settings: &Console, csrf: String) -> Self {
        Self {
            name: settings.name.clone().unwrap_or("Penstock".into()),
            logo: settings.logo.clone(),
            csrf,
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Look {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Failure> {
        head.extensions
            .get()
            .cloned()
            .ok_or_else(|| Failure::missing("page"))
    }
}

impl FromRequestParts<Shared> for Frame {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        let (look, identity) = (
            Look::from_request_parts(head, console).await?,
            Identity::from_request_parts(head, console).await?,
        );
        let (caller, actor) = (&identity.caller, &identity.actor);
        let declared = caller
            .routing()
            .projects
            .iter()
            .filter(|(_, it)| it.org.as_deref().unwrap_or(DEFAULT_NAME) == actor.org);
        let mut projects: Vec<_> = declared
            .map(|(id, it)| {
                (
                    id.clone(),
                    it.appearance.display_name.clone().unwrap_or(id.clone()),
                )
            })
            .collect();
        if projects.iter().all(|(id, _)| id != DEFAULT_NAME) {
            projects.insert(0, (DEFAULT_NAME.into(), "Default".into()));
        }
        projects.retain(|(id, _)| actor.role_in(id).is_some());
        let mut query =
            url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let done = query.find(|(name, _)| name == "done").map(|(_, word)| word);
        Ok(Self {
            look,
            path: head.uri.path().into(),
            project: caller.is_confined.then(|| caller.project.clone()),
            projects,
            sees_all: actor.projects.is_none() && !actor.key.locked,
            notice: NOTICES
                .into_iter()
                .find(|(word, _)| done.as_deref() == Some(word))
                .map(|(_, notice)| notice),
            failure: None,
            gate_is_shut: false,
            identity,
        })
    }
}

impl Frame {
    pub fn may(&self, power: Capability) -> bool {
        self.identity.actor.may(power)
    }

    /// Those that the caller may give, the highest first.
    pub fn roles(&self) -> Vec<&'static str> {
        Role::ALL
            .into_iter()
            .rev()
            .filter(|role| *role <= self.identity.actor.key.role)
            .map(Role::name)
            .collect()
    }

    /// A path of the console, with or without a query, that keeps the chosen project.
    pub fn link(&self, path: &str) -> String {
        match &self.project {
            Some(project) => {
                format!(
                    "{path}{}project={}",
                    if path.contains('?') { '&' } else { '?' },
                    encoded(project)
                )
            }
            None => path.into(),
        }
    }

    /// Where the switcher goes: the list that this page belongs to, as one project's detail is not another's.
    pub fn section(&self) -> &'static str {
        let paths = NAVIGATION
            .into_iter()
            .flat_map(|(_, links)| links)
            .map(|(_, path, _)| *path);
        paths
            .filter(|path| self.path.starts_with(path))
            .max_by_key(|path| path.len())
            .unwrap_or("/ui")
    }

    /// The pages that this caller can open, under their headings.
    pub fn navigation(&self) -> Vec<(&'static str, Vec<Link>)> {
        let is_current =
            |path: &str| path == self.section() && (path != "/ui" || self.path == path);
        let link = |&(title, path, power): &(&'static str, &str, Capability)| {
            self.may(power).then(|| Link {
                title,
                href: self.link(path),
                is_current: is_current(path),
            })
        };
        let sections = NAVIGATION
            .into_iter()
            .map(|(title, links)| (title, links.iter().filter_map(link).collect::<Vec<_>>()));
        sections.filter(|(_, links)| !links.is_empty()).collect()
    }

    /// That of the section, for the browser's tab.
    pub fn title(&self) -> Option<&'static str> {
        self.navigation()
            .into_iter()
            .flat_map(|(_, links)| links)
            .find(|link| link.is_current)
            .map(|link| link.title)
    }

    /// For a page that changes the configuration, and so says when the gate is shut.
    pub async fn inventory(&mut self) -> Result<Inventory, Failure> {
        let inventory = self.identity.inventory().await?;
        self.gate_is_shut = !inventory.gate_is_open();
        Ok(inventory)
    }

    /// For a page that is drawn again, with why its form was refused.
    pub fn failed(self, failure: Failure) -> Self {
        Self {
            failure: Some(failure),
            ..self
        }
    }

    pub fn status(&self) -> StatusCode {
        self.failure
            .as_ref()
            .map_or(StatusCode::OK, Failure::status)
    }

    pub fn error(&self) -> Option<String> {
        self.failure
            .as_ref()
            .map(|failure| super::sentence(&failure.error))
    }

    /// After a form has done its work. `word` chooses the notice.
    pub fn done(&self, path: &str, word: &str) -> Page {
        Ok(Redirect::to(&self.link(&format!("{path}?done={word}"))).into_response())
    }
}
