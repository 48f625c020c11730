# One team. Its keys come from its own namespace, and share this budget.
apiVersion: penstock.dev/v1alpha1
kind: Project
metadata: {name: shop, namespace: llm}
spec:
  namespaces: [shop]
  limits: {costPerMonth: "500", requestsPerMinute: 6000}
