# Apply this or ingress.yaml. It attaches to a Gateway API Gateway that ends TLS for llm.example.com.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: penstock, namespace: llm}
spec:
  parentRefs:
    - {name: public, namespace: ingress}
  hostnames: [llm.example.com]
  rules:
    - backendRefs:
        - {name: penstock, port: 80}
      # This covers the whole reply, and some implementations default to 15 s. Penstock ends a silent stream itself.
      timeouts: {request: 1h}
