//! The objects that run a Gateway's proxies.

use std::collections::BTreeSet;
use std::time::Duration;

use penstock_crds as crds;
use serde_json::{Value, json};

use super::pod::{self, PodDefaults};
use super::{
    CONSOLE_PORT, PREFLIGHT_LABEL, TEMPLATE_ANNOTATION, access, checks, child, hash, patch,
    selector, service,
};
use crate::problem::Findings;
use crate::{Problem, Resource, Spec};

/// A Gateway's children, apart from its snapshot and its RoleBinding.
pub struct Workload {
    /// `None` if the Gateway brings its own.
    pub service_account: Option<Value>,
    pub role: Value,
    pub service: Value,
    pub console_service: Option<Value>,
    pub disruption_budget: Value,
    pub claim: Option<Value>,
    pub deployment: Value,
}

/// Reports all that keeps a Gateway from having a [`Workload`], and what is unwise about the one that it has.
pub(crate) fn check(gateway: &Resource, spec: &crds::GatewaySpec, findings: &mut Findings) {
    let defaults = PodDefaults {
        image: "penstock".into(),
        ..PodDefaults::default()
    };
    match Workload::build(gateway, spec, &defaults) {
        Ok(workload) => workload.warn_about_service(findings),
        Err(problems) => findings.problems.extend(problems),
    }
}

/// The name of the Deployment that tries a new template before the only proxy is stopped for it.
pub fn preflight_name(gateway: &str) -> String {
    format!("{gateway}-preflight")
}

pub(super) fn claim_name(gateway: &str) -> String {
    format!("{gateway}-data")
}

impl Workload {
    /// `None` for anything but a Gateway whose `deployment` is valid. What runs is then left as it is.
    pub fn of(gateway: &Resource, defaults: &PodDefaults) -> Option<Self> {
        let Ok(Spec::Gateway(spec)) = &gateway.spec else {
            return None;
        };
        Self::build(gateway, spec, defaults).ok()
    }

    fn build(
        gateway: &Resource,
        spec: &crds::GatewaySpec,
        defaults: &PodDefaults,
    ) -> Result<Self, Vec<Problem>> {
        let mut findings = Findings::default();
        checks::gateway(gateway.name(), spec, &mut findings);
        if !findings.problems.is_empty() {
            return Err(findings.problems);
        }
        let settings = spec.deployment.clone().unwrap_or_default();
        let sqlite = spec
            .storage
            .as_ref()
            .and_then(|storage| storage.sqlite.as_ref());

        let mut service = Ok(service::for_traffic(gateway, spec, &settings));
        if let Some(changes) = &settings.service_patch {
            service = service.and_then(|service| patch::service(service, changes));
        }
        let (deployment, service) =
            match (deployment(gateway, &settings, sqlite, defaults), service) {
                (Ok(deployment), Ok(service)) => (deployment, service),
                (deployment, service) => {
                    return Err(deployment.err().into_iter().chain(service.err()).collect());
                }
            };
        Ok(Self {
            service_account: settings
                .service_account_name
                .is_none()
                .then(|| access::service_account(gateway, &settings)),
            role: access::role(gateway, spec),
            service,
            console_service: service::has_separate_console(spec)
                .then(|| service::for_console(gateway, spec)),
            disruption_budget: disruption_budget(gateway),
            claim: sqlite
                .filter(|sqlite| sqlite.existing_claim.is_none())
                .map(|sqlite| claim(gateway, sqlite)),
            deployment,
        })
    }

    /// The hash that the pods of this template carry.
    pub fn template_hash(&self) -> &str {
        self.deployment["spec"]["template"]["metadata"]["annotations"][TEMPLATE_ANNOTATION]
            .as_str()
            .unwrap_or_default()
    }

    /// The ServiceAccount that its pods run under.
    pub fn account_name(&self) -> &str {
        self.deployment["spec"]["template"]["spec"]["serviceAccountName"]
            .as_str()
            .unwrap_or_default()
    }

    /// How long its pods may take to start. Unless a patch says otherwise, that is Kubernetes' own default.
    pub fn progress_deadline(&self) -> Duration {
        Duration::from_secs(
            self.deployment["spec"]["progressDeadlineSeconds"]
                .as_u64()
                .unwrap_or(600),
        )
    }

    /// Whether a rollout stops the old pods before it has seen a new one start.
    pub fn stops_before_starting(&self) -> bool {
        self.deployment["spec"]["strategy"]["type"] == "Recreate"
            && self.deployment["spec"]["replicas"] != 0
    }

    /// A Deployment of one pod with this template, which gets no traffic.
    ///
    /// It does without the claims that the old pods hold. It mounts any other, which shows that the claim can be used.
    pub fn preflight(&self, gateway: &Resource, claims_in_use: &BTreeSet<&str>) -> Value {
        let mut template = self.deployment["spec"]["template"].clone();
        template["metadata"]["labels"][PREFLIGHT_LABEL] = "true".into();
        // Nothing sets this condition, so the pod is never Ready, and no Service sends it a request.
        template["spec"]["readinessGates"] = json!([{"conditionType": PREFLIGHT_LABEL}]);
        template["spec"]["terminationGracePeriodSeconds"] = 1.into();
        // The old pod is still there, and must not keep this one off its node.
        if let Some(affinity) = template["spec"]["affinity"].as_object_mut() {
            affinity.shift_remove("podAntiAffinity");
        }
        for volume in template["spec"]["volumes"]
            .as_array_mut()
            .into_iter()
            .flatten()
        {
            if volume["persistentVolumeClaim"]["claimName"]
                .as_str()
                .is_some_and(|name| claims_in_use.contains(name))
            {
                *volume = json!({"name": volume["name"], "emptyDir": {}});
            }
        }
        // Some load balancers send to pods that are not Ready. The Services find no endpoint without their named ports.
        for container in template["spec"]["containers"]
            .as_array_mut()
            .into_iter()
            .flatten()
        {
            if let Some(ports) = container.get_mut("ports").and_then(Value::as_array_mut) {
                ports.retain(|port| !pod::SERVICE_PORTS.iter().any(|name| port["name"] == *name));
            }
        }

        let mut labels = selector(gateway.name());
        labels[PREFLIGHT_LABEL] = "true".into();
        let content = json!({"spec": {"replicas": 1, "selector": {"matchLabels": labels}, "strategy": {"type": "Recreate"}}});
        let mut preflight = child(
            gateway,
            "apps/v1",
            "Deployment",
            &preflight_name(gateway.name()),
            content,
        );
        preflight["spec"]["template"] = template;
        preflight
    }

    fn warn_about_service(&self, findings: &mut Findings) {
        let spec = &self.service["spec"];
        let ports = || spec["ports"].as_array().into_iter().flatten();
        let has_console = ports()
            .any(|port| port["targetPort"] == "console" || port["targetPort"] == CONSOLE_PORT);
        if has_console && (spec["type"] == "LoadBalancer" || spec["type"] == "NodePort") {
            let message = "is not Separate, so the Service publishes the console outside the cluster too; set it to Separate";
            findings.warn("spec.console.service", message);
        }
        if !ports().any(|port| port["port"] == 80) {
            findings.warn(
                patch::SERVICE_FIELD,
                "removes port 80, so the address in issued Secrets does not work",
            );
        }
    }
}

fn deployment(
    gateway: &Resource,
    settings: &crds::Deployment,
    sqlite: Option<&crds::Sqlite>,
    defaults: &PodDefaults,
) -> Result<Value, Problem> {
    let (replicas, strategy) = match sqlite {
        // Only one pod can have the file.
        Some(_) => (settings.replicas.or(Some(1)), json!({"type": "Recreate"})),
        None => {
            let pace = json!({"maxUnavailable": 0, "maxSurge": "25%"});
            (
                settings.replicas,
                json!({"type": "RollingUpdate", "rollingUpdate": pace}),
            )
        }
    };
    let content = json!({"spec": {
        "replicas": replicas,
        "selector": {"matchLabels": selector(gateway.name())},
        "strategy": strategy,
    }});
    let claim = sqlite.map(|sqlite| {
        sqlite
            .existing_claim
            .clone()
            .unwrap_or_else(|| claim_name(gateway.name()))
    });
    let mut deployment = child(gateway, "apps/v1", "Deployment", gateway.name(), content);
    deployment["spec"]["template"] = pod::template(gateway, settings, claim.as_deref(), defaults);

    if let Some(changes) = &settings.patch {
        deployment = patch::deployment(deployment, changes)?;
    }
    if claim.is_some_and(|claim| !suits_sqlite(&deployment, &claim)) {
        let message = "must keep one replica, the strategy Recreate and the claim with storage.sqlite; use storage.postgres for more";
        return Err(Problem::invalid(patch::DEPLOYMENT_FIELD, message));
    }

    let template = &mut deployment["spec"]["template"];
    template["metadata"]["annotations"][TEMPLATE_ANNOTATION] = hash(template).into();
    Ok(deployment)
}

/// Whether at most one pod runs at a time, with its data on this claim.
fn suits_sqlite(deployment: &Value, claim: &str) -> bool {
    let spec = &deployment["spec"];
    let mut volumes = spec["template"]["spec"]["volumes"]
        .as_array()
        .into_iter()
        .flatten();
    let has_claim = volumes.any(|volume| {
        volume["name"] == pod::VOLUME && volume["persistentVolumeClaim"]["claimName"] == claim
    });
    has_claim && spec["replicas"].as_i64() <= Some(1) && spec["strategy"]["type"] == "Recreate"
}

fn disruption_budget(gateway: &Resource) -> Value {
    let content = json!({"spec": {
        "maxUnavailable": 1,
        "selector": {"matchLabels": selector(gateway.name())},
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    }});
    child(
        gateway,
        "policy/v1",
        "PodDisruptionBudget",
        gateway.name(),
        content,
    )
}

fn claim(gateway: &Resource, sqlite: &crds::Sqlite) -> Value {
    let size = sqlite
        .size
        .as_ref()
        .map_or(json!("10Gi"), |size| json!(size));
    let content = json!({"spec": {
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": sqlite.storage_class_name,
        "resources": {"requests": {"storage": size}},
    }});
    let mut claim = child(
        gateway,
        "v1",
        "PersistentVolumeClaim",
        &claim_name(gateway.name()),
        content,
    );
    if sqlite.keep == Some(true)
        && let Some(metadata) = claim["metadata"].as_object_mut()
    {
        metadata.shift_remove("ownerReferences");
    }
    claim
}
