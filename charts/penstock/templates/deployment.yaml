apiVersion: apps/v1
kind: Deployment
metadata:
  name: penstock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "penstock.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas | default 1 }}
  # A lone operator holds no Lease, so old and new must not overlap. The proxies keep serving while there is none.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "penstock.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "penstock.labels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: penstock-operator
      # Otherwise a Service named penstock would fill the environment with PENSTOCK_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        {{- if not (include "penstock.omitUserIds" .) }}
        runAsUser: 65532
        runAsGroup: 65532
        {{- end }}
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "penstock.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [penstock]
          args:
            - operator
            - --proxy-image
            - {{ include "penstock.image" . | quote }}
            {{- /* Kubernetes' own default is IfNotPresent, except for the tag latest. */}}
            {{- if or (ne .Values.image.pullPolicy "IfNotPresent") (eq .Values.image.tag "latest") }}
            - --proxy-image-pull-policy={{ .Values.image.pullPolicy }}
            {{- end }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--proxy-image-pull-secret=%s" .name | quote }}
            {{- end }}
            {{- if include "penstock.omitUserIds" . }}
            - --omit-user-ids
            {{- end }}
            {{- if .Values.namespaced }}
            - --namespace={{ .Release.Namespace }}
            {{- end }}
            {{- if gt (int .Values.replicas) 1 }}
            - --leader-election
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: RUST_LOG
              value: {{ .Values.logLevel | quote }}
          ports:
            - name: metrics
              containerPort: 4002
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
