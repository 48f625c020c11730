{{- $role := ternary "Role" "ClusterRole" (eq .Values.namespaced true) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: penstock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "penstock.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: penstock-operator
  {{- if .Values.namespaced }}
  namespace: {{ .Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "penstock.labels" . | nindent 4 }}
rules:
  # Specs belong to their authors. The operator writes only status.
  - apiGroups: [penstock.dev]
    resources:
      {{- range include "penstock.kinds" . | splitList " " }}
      - {{ . }}
      {{- end }}
    verbs: [list, watch]
  - apiGroups: [penstock.dev]
    resources:
      {{- range include "penstock.kinds" . | splitList " " }}
      - {{ . }}/status
      {{- end }}
    verbs: [patch]
  {{- if .Values.allowConsoleManage }}
  # It uses none of these, and holds them in order to grant them to the proxies of a Gateway with console.manage.
  - apiGroups: [penstock.dev]
    resources:
      {{- range include "penstock.kinds" . | splitList " " }}
      - {{ . }}
      {{- end }}
    verbs: [create, patch, delete]
  {{- end }}
  # What it makes for each Gateway and GatewayKey, and the Secrets that Providers name.
  - apiGroups: [""]
    resources: [configmaps, secrets, services, serviceaccounts]
    verbs: [get, list, watch, create, patch, delete]
  # It deletes no claim itself. Some clusters ask for that right before they let it change an owner, as `keep` does.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  # Without `escalate` and `bind`, it can grant a proxy only what it holds itself.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, list, watch, create, patch, delete]
  # To find the proxies and ask what they serve.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: penstock-operator
  {{- if .Values.namespaced }}
  namespace: {{ .Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "penstock.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: penstock-operator
subjects:
  - kind: ServiceAccount
    name: penstock-operator
    namespace: {{ .Release.Namespace | quote }}
