apiVersion: penstock.dev/v1alpha1
kind: Release
metadata: {name: r1, namespace: llm}
spec:
  sequence: 1
  state: Active
  description: First release
