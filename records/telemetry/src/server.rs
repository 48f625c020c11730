//! Names the server behind a Provider as the GenAI conventions do.

use penstock_snapshot::{ProviderType, Upstream};

/// Many vendors speak OpenAI's format, so a Provider's type does not tell them apart.
/// A domain covers those below it.
const PROVIDER_NAMES: [(&str, &str); 17] = [
    ("api.anthropic.com", "anthropic"),
    ("api.cohere.ai", "cohere"),
    ("api.cohere.com", "cohere"),
    ("api.deepseek.com", "deepseek"),
    ("api.groq.com", "groq"),
    ("api.moonshot.ai", "moonshot_ai"),
    ("api.moonshot.cn", "moonshot_ai"),
    ("api.openai.com", "openai"),
    ("api.perplexity.ai", "perplexity"),
    ("api.x.ai", "x_ai"),
    ("cognitiveservices.azure.com", "azure.ai.openai"),
    ("generativelanguage.googleapis.com", "gcp.gemini"),
    ("inference.ai.azure.com", "azure.ai.inference"),
    ("mistral.ai", "mistral"),
    ("ml.cloud.ibm.com", "ibm.watsonx.ai"),
    ("openai.azure.com", "azure.ai.openai"),
    ("services.ai.azure.com", "azure.ai.inference"),
];

/// Where one attempt went.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProviderServer {
    /// The value of `gen_ai.provider.name`, if the vendor or its format is known.
    pub(crate) provider_name: Option<&'static str>,
    /// The host and the port. A Mock has none.
    pub(crate) address: Option<(String, u16)>,
}

impl ProviderServer {
    pub fn of(upstream: &Upstream) -> Self {
        if upstream.type_ == ProviderType::Mock {
            return Self {
                provider_name: Some("mock"),
                address: None,
            };
        }
        let url = upstream.base_url.url();
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        Self {
            provider_name: name_by_host(host).or_else(|| name_by_format(upstream)),
            address: url
                .port_or_known_default()
                .map(|port| (host.to_owned(), port)),
        }
    }
}

fn name_by_host(host: &str) -> Option<&'static str> {
    let is_within = |domain: &str| {
        host.strip_suffix(domain)
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    // These two have a host for each region.
    if is_within("googleapis.com") && host.contains("aiplatform.") {
        return Some("gcp.vertex_ai");
    }
    if (is_within("amazonaws.com") || is_within("api.aws")) && host.contains("bedrock") {
        return Some("aws.bedrock");
    }
    PROVIDER_NAMES
        .into_iter()
        .find(|(domain, _)| is_within(domain))
        .map(|(_, name)| name)
}

fn name_by_format(upstream: &Upstream) -> Option<&'static str> {
    match upstream.type_ {
        _ if upstream.vertex => Some("gcp.vertex_ai"),
        ProviderType::Anthropic => Some("anthropic"),
        ProviderType::Bedrock => Some("aws.bedrock"),
        ProviderType::Gemini => Some("gcp.gen_ai"),
        ProviderType::Ollama => Some("ollama"),
        ProviderType::OpenAI => Some("openai"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(type_: ProviderType, url: &str) -> ProviderServer {
        ProviderServer::of(&Upstream::new(type_, url.parse().unwrap()))
    }

    #[test]
    fn the_host_names_the_vendor_and_otherwise_the_format_does() {
        for (type_, url, expected) in [
            (
                ProviderType::OpenAI,
                "https://api.groq.com/openai/v1",
                Some("groq"),
            ),
            (
                ProviderType::OpenAI,
                "https://team.openai.azure.com/openai/v1",
                Some("azure.ai.openai"),
            ),
            (
                ProviderType::OpenAI,
                "https://bedrock-runtime.eu-west-1.amazonaws.com/openai/v1",
                Some("aws.bedrock"),
            ),
            (
                ProviderType::Anthropic,
                "https://us-east5-aiplatform.googleapis.com/v1",
                Some("gcp.vertex_ai"),
            ),
            (
                ProviderType::Gemini,
                "https://generativelanguage.googleapis.com/v1beta",
                Some("gcp.gemini"),
            ),
            (
                ProviderType::OpenAI,
                "https://notmistral.ai/v1",
                Some("openai"),
            ),
            (
                ProviderType::Anthropic,
                "http://relay.internal",
                Some("anthropic"),
            ),
            (ProviderType::Http, "http://relay.internal", None),
        ] {
            assert_eq!(server(type_, url).provider_name, expected, "{url}");
        }
    }

    #[test]
    fn the_address_has_the_schemes_port_and_a_mock_has_no_address() {
        assert_eq!(
            server(ProviderType::OpenAI, "https://llm.example").address,
            Some(("llm.example".into(), 443))
        );
        assert_eq!(
            server(ProviderType::OpenAI, "http://[::1]:8000").address,
            Some(("::1".into(), 8000))
        );
        assert_eq!(
            server(ProviderType::Mock, "http://mock.invalid").address,
            None
        );
    }
}
