{{/* Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds */}}
{{- define "penstock.kinds" -}}
gateways providers routes functions projects gatewaykeys releases
{{- end }}
