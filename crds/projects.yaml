# Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: projects.penstock.dev
spec:
  group: penstock.dev
  names:
    kind: Project
    plural: projects
    shortNames:
    - pproj
    singular: project
    categories:
    - penstock
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.displayName
      name: Title
      type: string
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A share of a Gateway's traffic with its own limits, Routes and Functions, and the namespaces whose keys may join it.
        properties:
          spec:
            description: A share of a Gateway's traffic with its own limits, Routes and Functions, and the namespaces whose keys may join it.
            properties:
              alerts:
                description: When to post to the Gateway's alerts webhook about its traffic. It needs the request log.
                type: object
                properties:
                  errorRate:
                    description: When a greater share of its requests than this is refused or breaks.
                    maxLength: 16
                    type: string
                    pattern: ^(0(\.[0-9]+)?|1(\.0+)?)$
                  latencyP95:
                    description: When the 95th percentile of its requests takes longer than this.
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  minRequests:
                    description: 'The fewest requests in a window that are judged. Default: 20.'
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                  window:
                    description: 'How much time is judged at once. Default: 5m.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
              color:
                description: A colour for the management API's clients to show it in, as in "#1f6feb".
                type: string
                pattern: ^#[0-9a-fA-F]{6}$
              description:
                description: What it is for.
                maxLength: 500
                type: string
              displayName:
                description: Its name for people.
                maxLength: 100
                type: string
              gatewayRef:
                description: 'The Gateway that serves this Project. Default: the one named penstock.'
                type: object
                properties:
                  name:
                    description: The name of a Gateway in this namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
              icon:
                description: An emoji or a few letters for those clients to show.
                maxLength: 16
                type: string
              limits:
                description: For all its traffic together.
                type: object
                properties:
                  alertAt:
                    type: array
                    description: The percentages of each budget that raise an alert, as in [80, 100].
                    items:
                      format: int32
                      maximum: 100.0
                      minimum: 1.0
                      type: integer
                    maxItems: 10
                  concurrency:
                    description: Requests that are open at once.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
                  costPerDay:
                    description: A budget in US dollars. A model without a price is refused under it.
                    maxLength: 32
                    type: string
                    pattern: ^[0-9]+(\.[0-9]+)?$
                  costPerMonth:
                    description: A budget in US dollars. A model without a price is refused under it.
                    maxLength: 32
                    type: string
                    pattern: ^[0-9]+(\.[0-9]+)?$
                  requestsPerMinute:
                    description: Requests in any one minute.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
                  requestsPerSecond:
                    description: Requests in any one second.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
                  tokensPerDay:
                    description: A budget of tokens of all kinds.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
                  tokensPerMinute:
                    description: Tokens of all kinds in any one minute.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
                  totalRequests:
                    description: A budget of requests that never starts again.
                    format: int64
                    maximum: 1000000000000000.0
                    minimum: 1.0
                    type: integer
              namespaces:
                type: array
                description: The other namespaces whose GatewayKeys may join. Those keys are locked to this Project.
                items:
                  maxLength: 63
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 1024
              org:
                description: 'The organisation. No key can act for another''s Project. Default: the Gateway''s own, which is named default.'
                maxLength: 63
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              revokeKeysOnBreach:
                type: boolean
                description: 'When one of its budgets is spent, revoke the keys that are locked to it. Default: false.'
              scopes:
                description: 'The most that its traffic may call, written like a GatewayKey''s scopes. Default: `*`, but a Project of another organisation spends the gateway''s credentials only if this is set.'
                items:
                  maxLength: 300
                  minLength: 1
                  type: string
                maxItems: 256
                minItems: 1
                type: array
            type: object
          status:
            description: What the operator found. Every kind has the same conditions.
            type: object
            properties:
              conditions:
                x-kubernetes-list-type: map
                description: Ready is always present. Reconciling and Stalled appear only while they are True, and never together.
                items:
                  description: One aspect of a resource's state.
                  properties:
                    lastTransitionTime:
                      description: When the status last changed between True and False.
                      format: date-time
                      type: string
                    message:
                      description: Why, for people. It names the field and the fix when something is wrong.
                      type: string
                    observedGeneration:
                      description: The generation that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word that programs can rely on.
                      type: string
                    status:
                      description: True or False.
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
              observedGeneration:
                type: integer
                description: The generation that this status describes; -1 until the operator has seen the resource.
                format: int64
            default:
              observedGeneration: -1
        type: object
        title: Project
    served: true
    storage: true
    subresources:
      status: {}
