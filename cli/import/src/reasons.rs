//! Why the fields that no importer reads are left out. A field that is not here is still listed,
//! with no more reason than that it has no equivalent. When a resource gains the field, read it in
//! the format's module and remove its path here.

use crate::Format;
use crate::source::Field;

const LIMITS: &str =
    "has no equivalent: limits are on keys, projects and environments, not on deployments";
const BUDGETS: &str = "has no equivalent: a budget is a key's or a project's, for 1d or 1mo";
const PRICES: &str = "is imported only with the prices of both input and output, for a chat or embedding model by \
     name";
const TEAMS: &str =
    "is about teams and keys in LiteLLM's database; write Projects and GatewayKeys for them";
const DATABASE: &str =
    "has no equivalent: the database holds the request log alone, and its pool has a fixed size";
const LOG_FILE: &str =
    "has no equivalent: SQLite's file is in the data directory, or on the Gateway's volume";
const GUARDS: &str =
    "calls code or services of its own; set the Gateway's policy.pii and policy.firewall";
const CACHE: &str =
    "is not imported; see the Gateway's policy.cache and redis, and a Route's semanticCache";
const TELEMETRY: &str = "is not imported; set the Gateway's telemetry and alerts";
const LISTENER: &str =
    "is not set in manifests; use penstock run --listen, or the Gateway's Service";
const HEALTH: &str = "has no equivalent: a target that keeps failing is tried last, by fixed rules";
const PARAMETERS: &str =
    "has no equivalent in a Route; have callers send it, or use a Function's variants";

/// A reason, the sections that it applies in, and their fields. A `*` is any item or entry.
type Row = (&'static str, &'static str, &'static str);

const DEPLOYMENT: &str = "model_list.* model_list.*.litellm_params model_list.*.model_info";
const SETTINGS: &str = "router_settings litellm_settings general_settings";

const LITELLM: &[Row] = &[
    (LIMITS, DEPLOYMENT, "rpm tpm max_parallel_requests"),
    (LIMITS, SETTINGS, "default_max_parallel_requests"),
    (BUDGETS, DEPLOYMENT, "max_budget budget_duration"),
    (
        BUDGETS,
        SETTINGS,
        "max_budget budget_duration provider_budget_config max_internal_user_budget",
    ),
    (
        PRICES,
        DEPLOYMENT,
        "input_cost_per_token output_cost_per_token",
    ),
    (
        TEAMS,
        SETTINGS,
        "default_team_settings default_team_params default_key_generate_params",
    ),
    (TEAMS, DEPLOYMENT, "access_groups team_id"),
    (
        DATABASE,
        SETTINGS,
        "store_model_in_db database_connection_pool_limit",
    ),
    (GUARDS, "", "guardrails"),
    (CACHE, SETTINGS, "cache_params cache_responses"),
    (
        TELEMETRY,
        SETTINGS,
        "callbacks success_callback failure_callback service_callback alerting",
    ),
    (
        HEALTH,
        SETTINGS,
        "allowed_fails allowed_fails_policy cooldown_time disable_cooldowns background_health_checks",
    ),
    (
        PARAMETERS,
        "model_list.*.litellm_params",
        "temperature top_p max_tokens seed reasoning_effort thinking extra_body",
    ),
    (
        "has no equivalent: a 400 never falls back",
        SETTINGS,
        "context_window_fallbacks content_policy_fallbacks",
    ),
    (
        "has no equivalent: streams have the same timeout as other calls",
        DEPLOYMENT,
        "stream_timeout",
    ),
    (
        "has no equivalent: retries are set for a whole Route or Gateway",
        DEPLOYMENT,
        "num_retries max_retries",
    ),
    (
        "has no effect, as there is nothing to weigh it against",
        DEPLOYMENT,
        "weight",
    ),
    (
        "no imported deployment uses it",
        "",
        "credential_list environment_variables",
    ),
    (
        "other files are not read; paste them into this one",
        "",
        "include",
    ),
];

const UNIGATEWAY: &[Row] = &[
    (
        "has no effect without quota_limit",
        "api_keys.*",
        "used_quota",
    ),
    (
        "has no equivalent: a Route has no display name",
        "services.*",
        "name",
    ),
    (
        "has no effect, as the service's strategy is not fallback",
        "bindings.*",
        "priority",
    ),
];

const TO11: &[Row] = &[
    (LISTENER, "", "server"),
    (TELEMETRY, "", "telemetry genai_telemetry auth"),
    (
        "is kept outside the file; write Projects, and Routes with a project",
        "",
        "tenant_routing",
    ),
    (
        "has no equivalent: each proxy has one connection for its cache",
        "cache",
        "pool_size",
    ),
    (HEALTH, "routing", "circuit_breaker"),
    (
        "has no effect outside the weighted strategy",
        "targets.*",
        "weight",
    ),
];

const ONGOINGAI: &[Row] = &[
    (LISTENER, "", "server"),
    (LOG_FILE, "storage", "path"),
    (
        "has no effect unless the driver is postgres",
        "storage",
        "dsn",
    ),
    (TELEMETRY, "", "observability"),
    (
        "has no equivalent: a record names the release that it was served under",
        "pii",
        "policy_id",
    ),
    ("has no effect, as auth.enabled is not true", "", "limits"),
];

pub fn explain(format: Format, root: &Field<'_>) {
    let rows = match format {
        Format::LiteLlm => LITELLM,
        Format::UniGateway => UNIGATEWAY,
        Format::To11 => TO11,
        Format::OngoingAi => ONGOINGAI,
    };
    for (why, sections, names) in rows {
        for section in sections.split(' ').flat_map(|path| find(root, path)) {
            // `get` counts as a look into the section. One that nothing has looked into stays a
            // single line, unless there is something to say about a part of it.
            for name in names.split(' ').filter(|name| section.has(name)) {
                section.get(name).if_unread(why);
            }
        }
    }
}

fn find<'a>(root: &Field<'a>, path: &str) -> Vec<Field<'a>> {
    let mut found = vec![root.clone()];
    for name in path.split_terminator('.') {
        found = found
            .iter()
            .flat_map(|field| find_within(field, name))
            .collect();
    }
    found
}

fn find_within<'a>(field: &Field<'a>, name: &str) -> Vec<Field<'a>> {
    match name {
        "*" if field.is_mapping() => {
            let entries = field.entries().unwrap_or_default();
            entries.into_iter().map(|(_, entry)| entry).collect()
        }
        "*" => field.children(),
        _ if field.has(name) => vec![field.get(name)],
        _ => Vec::new(),
    }
}
