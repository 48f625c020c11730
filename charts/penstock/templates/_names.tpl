{{- define "penstock.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}{{ with .Values.image.digest }}@{{ . }}{{ end }}
{{- end }}

{{/* Not empty if the platform assigns each Pod's user and group. */}}
{{- define "penstock.omitUserIds" -}}
{{- $setting := .Values.userIds | default "Auto" }}
{{- $onOpenShift := .Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- if or (eq $setting "Omitted") (and (eq $setting "Auto") $onOpenShift) }}true{{ end }}
{{- end }}

{{- define "penstock.selector" -}}
app.kubernetes.io/name: penstock-operator
{{- end }}

{{- define "penstock.labels" -}}
{{ include "penstock.selector" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
