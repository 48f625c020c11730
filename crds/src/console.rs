//! A Gateway's `console`: its appearance, and how people sign in.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Role, SecretRef};

#[derive(Clone, Debug, Default, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("!has(self.oidc) || has(self.url)")
    .message("the identity provider must know where to send people back; set url")
    .field_path(".url"))]
#[serde(rename_all = "camelCase")]
pub struct Console {
    /// Whether the proxies may write this Gateway's resources for the console's users. Default:
    /// false. On a laptop they always may, in the data directory.
    #[serde(default)]
    pub manage: bool,
    /// Shared puts port 4001 on the Gateway's Service. Separate puts it only on the ClusterIP
    /// Service NAME-console, so that a load balancer does not publish it. Default: Shared.
    pub service: Option<ConsoleService>,
    /// Closed needs an invitation. Open lets anyone make an organisation, which cannot spend the
    /// gateway's credentials. Default: Closed.
    pub signup: Option<Signup>,
    /// What the pages are called. Default: Penstock.
    #[schemars(length(min = 1, max = 60))]
    pub name: Option<String>,
    /// The main colour, as in "#1f6feb".
    #[schemars(pattern("^#[0-9a-fA-F]{6}$"))]
    pub color: Option<String>,
    /// The second colour.
    #[schemars(pattern("^#[0-9a-fA-F]{6}$"))]
    pub accent_color: Option<String>,
    /// An image as a data URL, such as data:image/png;base64,… The pages load nothing from
    /// elsewhere.
    #[schemars(
        length(max = 65536),
        pattern(r"^data:image/(png|jpeg|webp|svg\+xml);base64,[A-Za-z0-9+/]+=*$")
    )]
    pub logo: Option<String>,
    /// Where people reach port 4001, as in https://llm.example.com. It goes into invitations; with
    /// https, cookies are Secure.
    #[schemars(length(min = 1, max = 2048))]
    pub url: Option<String>,
    /// The addresses and ranges of the reverse proxies whose X-Forwarded-For counts. Default: none.
    #[schemars(length(max = 64), inner(length(min = 1, max = 64)))]
    #[serde(default)]
    pub trusted_proxies: Vec<String>,
    /// How many Projects an organisation may have before the console makes no more.
    /// Default: 100, and any number for the Gateway's own.
    #[schemars(range(min = 0, max = 100_000))]
    pub max_projects: Option<u32>,
    /// Signing in through an OpenID Connect provider.
    pub oidc: Option<Oidc>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ConsoleService {
    Shared,
    Separate,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Signup {
    Closed,
    Open,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Oidc {
    /// The provider's issuer URL, exactly as its tokens have it.
    #[schemars(length(min = 1, max = 2048))]
    pub issuer: String,
    /// The client, whose redirect URI is the console's url with /ui/oidc/callback.
    #[schemars(length(min = 1, max = 512))]
    pub client_id: String,
    /// The client's secret. The key defaults to CLIENT_SECRET.
    pub client_secret_ref: SecretRef,
    /// The token endpoint, if it is on another host than the issuer.
    #[schemars(length(min = 1, max = 2048))]
    pub token_url: Option<String>,
    /// PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
    pub ca_ref: Option<SecretRef>,
    /// People with an email address in these domains join the Gateway's own organisation without an
    /// invitation.
    #[serde(default)]
    #[schemars(length(max = 64), inner(length(min = 1, max = 253)))]
    pub domains: Vec<String>,
    /// The role that they get. Default: Viewer.
    pub role: Option<Role>,
    /// Believe an email address that the provider does not mark as verified. Default: false.
    #[serde(default)]
    pub trust_email: bool,
}
