{{- if .Values.prometheusRule.enabled }}
{{- $labels := merge (include "penstock.labels" . | fromYaml) (.Values.prometheusRule.labels | default dict) }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: penstock
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  {{- .Files.Get "files/rules.yaml" | nindent 2 }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: penstock-operator-absent
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
  annotations:
    # Uninstalling the chart is one of the things that it reports. It is silent once the proxies are gone too.
    helm.sh/resource-policy: keep
spec:
  {{- $rule := .Files.Get "files/operator-absent.yaml" }}
  {{- if .Values.namespaced }}
  {{- /* Another namespace's operator does nothing for this one's proxies. */}}
  {{- $here := printf "{namespace=%q}" .Release.Namespace }}
  {{- range $metric := list "penstock_snapshot_revision" "penstock_operator_leading" }}
  {{- $rule = replace $metric (print $metric $here) $rule }}
  {{- end }}
  {{- end }}
  {{- $rule | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: penstock-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "penstock.labels" . | fromYaml) (.Values.dashboard.labels | default dict) | toYaml | nindent 4 }}
data:
  penstock.json: {{ .Files.Get "files/dashboard.json" | fromJson | toJson | quote }}
{{- end }}
