# The team applies this itself. The operator issues a token into the Secret shop-llm, beside the team's app.
apiVersion: penstock.dev/v1alpha1
kind: GatewayKey
metadata: {name: checkout, namespace: shop}
spec:
  gatewayRef: {name: penstock, namespace: llm}
  project: shop
  secretName: shop-llm
