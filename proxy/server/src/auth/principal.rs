//! Who a request is made by, who it is made for, and what they are allowed.

use std::sync::Arc;

use penstock_engine::{Error, router};
use penstock_meter::Allowance;
use penstock_record::now;
use penstock_snapshot::{Key, Permission, Project, Role};

/// A caller within the tenant that one request is made for.
#[derive(Clone, Copy)]
pub struct Principal<'a> {
    pub subject: &'a Subject,
    pub tenant: &'a Tenant,
}

/// Whoever has been authenticated.
#[derive(Clone)]
pub enum Subject {
    /// The holder of a GatewayKey's token.
    Key(Arc<KeyEntry>),
    /// A person who has signed in.
    User(Arc<User>),
    /// Anyone, where the policy asks for no key.
    Anonymous,
}

/// A GatewayKey with the accounts that its use is counted in.
pub struct KeyEntry {
    pub key: Key,
    pub(super) grant: Grant,
}

/// A person within one of their organisations.
pub struct User {
    pub id: String,
    pub org: String,
    pub role: Role,
    pub(super) grant: Grant,
}

/// The limits that a subject brings along, whichever project it calls for.
pub(super) struct Grant {
    pub own: Option<Arc<Allowance>>,
    pub environment: Option<Arc<Allowance>>,
}

/// A project within its organisation.
pub struct Tenant {
    pub org: String,
    pub project: String,
    /// A hash of the two names. Shares of the proxy's memory, and providers' pauses, go by it.
    pub(crate) id: u64,
    /// Whether a Project resource declares it. Each organisation also has an implied `default`.
    pub(super) is_declared: bool,
    pub(super) settings: Project,
    pub(super) allowance: Option<Arc<Allowance>>,
}

impl Subject {
    /// Returns the GatewayKey, if the subject has presented one.
    pub fn key(&self) -> Option<&Key> {
        match self {
            Self::Key(entry) => Some(&entry.key),
            Self::User(_) | Self::Anonymous => None,
        }
    }

    /// Returns what records and limits know the subject by: a key's name, or a person's id.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Key(entry) => Some(&entry.key.name),
            Self::User(user) => Some(&user.id),
            Self::Anonymous => None,
        }
    }

    pub fn environment(&self) -> Option<&str> {
        self.key()?.environment.as_deref()
    }

    /// Refuses a subject that lacks this permission, and a key that no longer works.
    pub fn require(&self, permission: Permission) -> Result<(), Error> {
        let (has_permission, noun) = match self {
            Self::Key(entry) => {
                require_valid(&entry.key)?;
                (entry.key.may(permission), "gateway key")
            }
            Self::User(user) => (user.role.grants(permission), "account"),
            // The policy has let it in.
            Self::Anonymous => return Ok(()),
        };
        if has_permission {
            return Ok(());
        }
        let permission = permission.name();
        let message =
            format!("this {noun} lacks the permission \"{permission}\"; give it another role");
        Err(Error::new(403, "permission_denied", message))
    }

    fn grant(&self) -> Option<&Grant> {
        match self {
            Self::Key(entry) => Some(&entry.grant),
            Self::User(user) => Some(&user.grant),
            Self::Anonymous => None,
        }
    }
}

fn require_valid(key: &Key) -> Result<(), Error> {
    let refuse = |code, why| Err(Error::new(401, code, format!("this gateway key {why}")));
    if key.suspended {
        refuse("key_suspended", "is suspended")
    } else if key.revoked {
        refuse(
            "key_revoked",
            "was revoked when its project's budget was spent",
        )
    } else if key.expires.is_some_and(|expiry| expiry <= now()) {
        refuse("key_expired", "has expired")
    } else {
        Ok(())
    }
}

impl<'a> Principal<'a> {
    /// Returns what the router needs to know of the tenant.
    pub(crate) fn routing_tenant(self) -> router::Tenant<'a> {
        let mut tenant = router::Tenant::default();
        tenant.project = self.tenant.is_declared.then_some(&self.tenant.project);
        tenant.scopes = self.tenant.settings.scopes.as_ref();
        tenant.own_credentials_only = self.tenant.settings.is_confined();
        tenant
    }

    /// Lists the limits of the subject, the project and the environment. The meter locks their
    /// accounts in this order.
    pub(crate) fn allowances(self) -> Vec<Arc<Allowance>> {
        let grant = self.subject.grant();
        let own = grant.and_then(|grant| grant.own.as_ref());
        let environment = grant.and_then(|grant| grant.environment.as_ref());
        let all = [own, self.tenant.allowance.as_ref(), environment];
        all.into_iter().flatten().cloned().collect()
    }
}
