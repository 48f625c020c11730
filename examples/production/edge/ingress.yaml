# Apply this or httproute.yaml. An Ingress has no field for timeouts, so they are annotations, here for NGINX.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: penstock
  namespace: llm
  annotations:
    nginx.ingress.kubernetes.io/backend-protocol: HTTPS
    # A model may think for 10 minutes before its first byte, and the default is 60 s.
    nginx.ingress.kubernetes.io/proxy-read-timeout: "660"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "660"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    # As large as the Gateway's policy.maxRequestSize.
    nginx.ingress.kubernetes.io/proxy-body-size: 32m
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [llm.example.com], secretName: llm-tls}
  rules:
    - host: llm.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: penstock
                port: {name: https}
