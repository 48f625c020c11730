//! The objects that run a Gateway's proxies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use penstock_crds as crds;
use serde_json::{Value, json};

use super::deployment::{self, RECREATE};
use super::object::{metadata, proxy_labels, selector, strings, to_json};
use super::pod::PodDefaults;
use super::{TEMPLATE_ANNOTATION, access, checks, service};
use crate::problem::Findings;
use crate::{Problem, Resource, Spec};

const DEFAULT_CLAIM_SIZE: &str = "10Gi";
/// Kubernetes' own default for `progressDeadlineSeconds`.
const DEFAULT_PROGRESS_DEADLINE: Duration = Duration::from_secs(600);

/// A Gateway's children, apart from its snapshot and its RoleBinding.
pub struct Workload {
    /// The proxies' ServiceAccount, unless the Gateway brings its own.
    pub service_account: Option<Value>,
    pub role: Value,
    pub service: Value,
    pub console_service: Option<Value>,
    pub disruption_budget: Value,
    pub claim: Option<Value>,
    pub deployment: Value,
}

/// Reports all that keeps a Gateway from having a [`Workload`], and what is unwise about the one
/// that it has.
pub(crate) fn check(gateway: &Resource, spec: &crds::GatewaySpec, findings: &mut Findings) {
    let defaults = PodDefaults {
        image: "penstock".into(),
        ..PodDefaults::default()
    };
    match Workload::build(gateway, spec, &defaults) {
        Ok(workload) => service::warn_about(&workload.service, findings),
        Err(problems) => findings.problems.extend(problems),
    }
}

/// Returns the name of the PersistentVolumeClaim that the operator makes for SQLite.
pub(super) fn claim_name(gateway: &str) -> String {
    format!("{gateway}-data")
}

impl Workload {
    /// Builds the workload of a Gateway whose `deployment` is valid. For anything else it returns
    /// `None`, and what runs is left as it is.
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
        let storage = spec.storage.as_ref();
        let sqlite = storage.and_then(|storage| storage.sqlite.as_ref());
        let mounted_claim = sqlite.map(|sqlite| match &sqlite.existing_claim {
            Some(existing) => existing.clone(),
            None => claim_name(gateway.name()),
        });

        // Each of these has a patch, and the faults of both are reported at once.
        let deployment =
            deployment::for_proxies(gateway, &settings, mounted_claim.as_deref(), defaults);
        let service = service::for_traffic(gateway, spec, &settings);
        let mut workload = match (deployment, service) {
            (Ok(deployment), Ok(service)) => Self {
                service_account: None,
                role: access::role(gateway, spec),
                service,
                console_service: None,
                disruption_budget: disruption_budget(gateway),
                claim: None,
                deployment,
            },
            (Err(first), Err(second)) => return Err(vec![first, second]),
            (Err(problem), _) | (_, Err(problem)) => return Err(vec![problem]),
        };

        if settings.service_account_name.is_none() {
            workload.service_account = Some(access::service_account(gateway, &settings));
        }
        if service::has_separate_console(spec) {
            workload.console_service = Some(service::for_console(gateway, spec));
        }
        if let Some(sqlite) = sqlite
            && sqlite.existing_claim.is_none()
        {
            workload.claim = Some(claim(gateway, sqlite));
        }
        Ok(workload)
    }

    fn template(&self) -> &Value {
        &self.deployment["spec"]["template"]
    }

    /// Returns the hash that the pods of this template carry.
    pub fn template_hash(&self) -> &str {
        let annotations = &self.template()["metadata"]["annotations"];
        annotations[TEMPLATE_ANNOTATION]
            .as_str()
            .unwrap_or_default()
    }

    /// Returns the name of the ServiceAccount that the pods run under.
    pub fn account_name(&self) -> &str {
        let pod = &self.template()["spec"];
        pod["serviceAccountName"].as_str().unwrap_or_default()
    }

    /// Returns how long the pods may take to start.
    pub fn progress_deadline(&self) -> Duration {
        let patched = self.deployment["spec"]["progressDeadlineSeconds"].as_u64();
        patched.map_or(DEFAULT_PROGRESS_DEADLINE, Duration::from_secs)
    }

    /// Returns whether a rollout stops the old pods before it has seen a new one start.
    pub fn stops_before_starting(&self) -> bool {
        let spec = &self.deployment["spec"];
        spec["strategy"]["type"] == RECREATE && spec["replicas"] != 0
    }

    /// Returns a Deployment that tries this template out with one pod, which gets no traffic.
    pub fn preflight(&self, gateway: &Resource, claims_in_use: &BTreeSet<&str>) -> Value {
        deployment::for_preflight(gateway, self.template().clone(), claims_in_use)
    }
}

fn disruption_budget(gateway: &Resource) -> Value {
    to_json(&PodDisruptionBudget {
        metadata: metadata(gateway, gateway.name()),
        spec: Some(PodDisruptionBudgetSpec {
            max_unavailable: Some(IntOrString::Int(1)),
            min_available: None,
            selector: Some(selector(proxy_labels(gateway.name()))),
            unhealthy_pod_eviction_policy: Some("AlwaysAllow".into()),
        }),
        status: None,
    })
}

fn claim(gateway: &Resource, sqlite: &crds::Sqlite) -> Value {
    let mut metadata = metadata(gateway, &claim_name(gateway.name()));
    if sqlite.keep == Some(true) {
        metadata.owner_references = None;
    }
    let default_size = Quantity(DEFAULT_CLAIM_SIZE.into());
    let mut claim = to_json(&PersistentVolumeClaim {
        metadata,
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(strings(&["ReadWriteOnce"])),
            storage_class_name: sqlite.storage_class_name.clone(),
            resources: Some(VolumeResourceRequirements {
                requests: Some(BTreeMap::from([("storage".into(), default_size)])),
                limits: None,
            }),
            ..PersistentVolumeClaimSpec::default()
        }),
        status: None,
    });
    // The size is copied as it was written, which may be as a number.
    if let Some(size) = &sqlite.size {
        claim["spec"]["resources"]["requests"]["storage"] = json!(size);
    }
    claim
}
