apiVersion: penstock.dev/v1alpha1
kind: Provider
metadata: {name: openai, namespace: llm}
spec:
  type: OpenAI
  mode: Managed
  credentialRef: {name: openai}           # its key OPENAI_API_KEY
---
apiVersion: penstock.dev/v1alpha1
kind: Route
metadata: {name: chat, namespace: llm}
spec:
  models: [chat]
  targets:
    - {provider: openai, model: gpt-4o-mini}
