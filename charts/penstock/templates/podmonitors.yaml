{{- if .Values.podMonitor.enabled }}
{{- $labels := merge (include "penstock.labels" . | fromYaml) (.Values.podMonitor.labels | default dict) }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: penstock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "penstock.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: penstock-proxy
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
  annotations:
    # The proxies outlive the release, and must still be watched.
    helm.sh/resource-policy: keep
spec:
  {{- if not .Values.namespaced }}
  namespaceSelector:
    any: true
  {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: penstock-proxy
      app.kubernetes.io/managed-by: penstock
  podTargetLabels: [penstock.dev/gateway]
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
{{- end }}
