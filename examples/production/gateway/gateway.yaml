# The Gateway, with its certificate, Redis and Postgres. docs/production.md walks through this folder.
apiVersion: penstock.dev/v1alpha1
kind: Gateway
metadata: {name: penstock, namespace: llm}
spec:
  url: https://llm.example.com
  tls: {secretName: llm-tls}
  redis:
    urlRef: {name: redis}                 # its key REDIS_URL
  storage:
    postgres:
      dsnRef: {name: postgres}            # its key DSN
  console:
    service: Separate
    manage: true
  deployment:
    # There is no `replicas`: the autoscaler keeps at least two.
    resources:
      requests: {cpu: 250m, memory: 128Mi}
      limits: {memory: 1Gi}
    idleTimeout: 11m                      # above the 10 minutes that Google's load balancers keep a connection for
    shutdownDelay: 30s                    # Amazon's load balancers go on sending for about 25 s
