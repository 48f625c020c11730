# Who may connect to the proxies. What they connect to is left open, since vendors' addresses change.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: penstock, namespace: llm}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: penstock-proxy, penstock.dev/gateway: penstock}
  policyTypes: [Ingress]
  ingress:
    # Traffic, from the teams and from the namespace of your ingress controller or Gateway API proxy.
    - from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [shop, ingress]}
      ports: [{port: http}, {port: https}]
    # Status and metrics. Nothing becomes Ready unless the operator reaches this port.
    - from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [penstock-system, monitoring]}
      ports: [{port: metrics}]
    # The console is reached with `kubectl port-forward`, which needs no rule.
