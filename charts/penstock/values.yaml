# One image serves the operator and, unless a Gateway names its own, the proxies.
image:
  repository: penstock
  tag: ""  # empty: the chart's appVersion
  digest: ""  # sha256:…, which pins the image whatever the tag is
  pullPolicy: IfNotPresent

# For the operator and, unless a Gateway names its own, the proxies. Each Gateway's namespace needs Secrets of these names.
imagePullSecrets: []

# Fixed runs the operator and the proxies as user 65532. Omitted leaves the ids to the platform, as OpenShift requires.
# Auto is Omitted on OpenShift, and Fixed elsewhere.
userIds: Auto

crds:
  # Turn off if you apply crds/ yourself. Uninstalling the chart never removes them.
  install: true

# Needs the Prometheus Operator's CRDs. Covers the operator, and the proxies that it runs.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}

# Alert rules, for the Prometheus Operator.
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap with a Grafana dashboard, labelled for Grafana's sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# Serve only the Gateways of the release's own namespace, with a Role in place of a ClusterRole.
namespaced: false

# Whether a Gateway may set console.manage. The operator then holds the right to write resources, in order to grant it.
allowConsoleManage: true

# With more than one, the operators elect a leader and the others stand by.
replicas: 1

# The rest is for the operator's Pod. A Gateway's spec.deployment shapes its proxies.
logLevel: info
resources:
  # No memory limit: the operator's caches grow with the cluster.
  requests: {cpu: 50m, memory: 64Mi}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
