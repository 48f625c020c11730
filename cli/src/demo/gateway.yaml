# What `penstock demo` serves. Every Provider is a Mock: it answers by itself, and its prices are made up.
apiVersion: penstock.dev/v1alpha1
kind: Gateway
metadata: {name: penstock}
spec:
  releasePolicy: Gated
  policy:
    auth: {required: false}
    logging: {captureBodies: true}
    pii: {mode: RedactUpstream}
    firewall: {blocklist: [ignore previous instructions]}
    cache: {mode: Auto}
    limits:
      environments:
        production: {requestsPerMinute: 6000, costPerMonth: "400"}
        staging: {costPerMonth: "25"}
---
apiVersion: penstock.dev/v1alpha1
kind: Release
metadata: {name: r1}
spec: {sequence: 1, state: Active, description: Try a smaller model for summaries, author: platform-team}
---
apiVersion: penstock.dev/v1alpha1
kind: Provider
metadata: {name: east}
spec:
  type: Mock
  models:
    - {name: atlas-large, price: {input: "5", output: "20"}}
    - {name: atlas-mini, price: {input: "0.8", output: "3.2"}}
---
apiVersion: penstock.dev/v1alpha1
kind: Provider
metadata: {name: west}
spec:
  type: Mock
  models:
    - {name: atlas-large, price: {input: "5", output: "20"}}
---
apiVersion: penstock.dev/v1alpha1
kind: Provider
metadata: {name: reserve}
spec:
  type: Mock
  models:
    - {name: borealis-2, price: {input: "3", output: "15"}}
---
apiVersion: penstock.dev/v1alpha1
kind: Route
metadata: {name: chat}
spec:
  models: [chat]
  steps:
    - strategy: Weighted
      targets: [{provider: east, model: atlas-large, weight: 70}, {provider: west, model: atlas-large, weight: 30}]
    - strategy: Single
      targets: [{provider: reserve, model: borealis-2}]
---
apiVersion: penstock.dev/v1alpha1
kind: Route
metadata: {name: search}
spec:
  project: search
  models: [fast]
  targets: [{provider: east, model: atlas-mini}, {provider: reserve, model: borealis-2}]
---
apiVersion: penstock.dev/v1alpha1
kind: Function
metadata: {name: summarize}
spec:
  strategy: Experiment
  variants:
    - {name: control, provider: west, model: atlas-large, weight: 70}
    - {name: smaller, provider: east, model: atlas-mini, weight: 30, params: {temperature: 0.2}}
---
apiVersion: penstock.dev/v1alpha1
kind: Project
metadata: {name: support}
spec: {displayName: Support, description: The help widget, limits: {costPerMonth: "100", costPerDay: "25"}}
---
apiVersion: penstock.dev/v1alpha1
kind: Project
metadata: {name: search}
spec: {displayName: Search, description: Rewrites the shop's queries, limits: {costPerMonth: "20"}}
---
apiVersion: penstock.dev/v1alpha1
kind: Project
metadata: {name: reports}
spec: {displayName: Reports, description: Summaries for account managers, limits: {costPerMonth: "120"}}
---
apiVersion: penstock.dev/v1alpha1
kind: GatewayKey
metadata: {name: support-prod}
spec: {project: support, environment: production, limits: {requestsPerMinute: 600}}
---
apiVersion: penstock.dev/v1alpha1
kind: GatewayKey
metadata: {name: support-staging}
spec: {project: support, environment: staging, limits: {costPerDay: "5"}}
---
apiVersion: penstock.dev/v1alpha1
kind: GatewayKey
metadata: {name: search-prod}
spec: {project: search, environment: production, limits: {totalRequests: 3000, concurrency: 32}}
---
apiVersion: penstock.dev/v1alpha1
kind: GatewayKey
metadata: {name: reports-prod}
spec: {project: reports, environment: production, limits: {tokensPerDay: 3000000}}
