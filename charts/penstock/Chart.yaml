apiVersion: v2
name: penstock
description: The operator and resource types of Penstock, an LLM gateway that is run from Kubernetes resources
type: application
version: 0.1.0
appVersion: 0.1.0
# The "-0" admits vendors' versions, such as 1.33.5-gke.1.
kubeVersion: ">=1.30.0-0"
keywords: [llm, gateway, operator]
annotations:
  licenses: Apache-2.0
