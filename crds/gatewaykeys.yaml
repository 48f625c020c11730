# Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gatewaykeys.penstock.dev
spec:
  group: penstock.dev
  names:
    kind: GatewayKey
    plural: gatewaykeys
    shortNames:
    - pkey
    singular: gatewaykey
    categories:
    - penstock
  scope: Namespaced
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A token that callers present to the gateway. Keys are never held by the release gate.
        properties:
          spec:
            description: A token that callers present to the gateway. Keys are never held by the release gate.
            properties:
              defaultProject:
                description: The Project for requests that name none in x-penstock-project-id.
                maxLength: 253
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              environment:
                description: Such as production. The Gateway's policy.limits.environments binds the keys of one environment together.
                maxLength: 63
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              expiresAt:
                description: 'When the token stops working, as in 2030-01-01T00:00:00Z. Default: never.'
                format: date-time
                maxLength: 64
                type: string
              gatewayRef:
                description: 'The Gateway that accepts this key. Default: the one named penstock.'
                type: object
                properties:
                  name:
                    description: 'The Gateway''s name. Default: penstock.'
                    maxLength: 63
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  namespace:
                    description: 'The Gateway''s namespace. From another, the key must name a Project that lists the key''s. Default: the key''s.'
                    maxLength: 63
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              limits:
                description: For this key alone. Those of its Project and its environment hold too.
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
              org:
                description: 'Its organisation. Default: its Project''s, or else the Gateway''s own, which is named default.'
                maxLength: 63
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              permissions:
                type: array
                description: What it may do beside what its role may.
                items:
                  enum:
                  - proxy:write
                  - analytics:read
                  - keys:manage
                  type: string
                maxItems: 8
              project:
                description: The Project that all its traffic counts against. A request that names another gets 403.
                maxLength: 253
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              retiredTokens:
                type: array
                description: Earlier tokens that go on working for a time beside tokenSha256. The console writes these when it rotates a key.
                items:
                  description: A token that has been replaced.
                  properties:
                    sha256:
                      description: Its SHA-256, as 64 hex digits.
                      pattern: ^[0-9a-fA-F]{64}$
                      type: string
                    until:
                      description: When it stops working, as in 2030-01-01T00:00:00Z.
                      format: date-time
                      maxLength: 64
                      type: string
                  required:
                  - sha256
                  - until
                  type: object
                maxItems: 8
              role:
                description: 'A Viewer cannot call models. Default: Developer, which is also the most for a key from another namespace.'
                enum:
                - Owner
                - Admin
                - Manager
                - Developer
                - Member
                - Viewer
                type: string
              rotation:
                description: When an issued token is replaced.
                type: object
                properties:
                  every:
                    description: 'Rotate when the token is this old, as in 2160h. Default: never.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  overlap:
                    description: 'How long a replaced token goes on working. Default: 24h.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  revision:
                    description: 'Raise it to rotate now. That also reinstates a key that a spent budget has revoked. Default: 1.'
                    format: int32
                    maximum: 1000000000.0
                    minimum: 0.0
                    type: integer
              route:
                description: A Route that takes this key's calls to its endpoint, whatever model they name.
                maxLength: 253
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              scopes:
                description: 'What the key may call: `*`, `provider:<name>`, `model:<name>` (a * stands for any text) and `function:<name>`. Scopes of one kind are alternatives; provider and model scopes must both hold for every target. Default: `*`.'
                items:
                  maxLength: 300
                  minLength: 1
                  type: string
                maxItems: 256
                minItems: 1
                type: array
              secretName:
                description: 'The Secret that the operator issues a token into, with the variables that SDKs read. Default: this key''s name.'
                maxLength: 253
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              suspended:
                type: boolean
                description: 'Refuse the token, but keep it. Default: false.'
              tokenRef:
                description: A token of your own, of at least 16 characters, in place of an issued one. The key defaults to token.
                type: object
                properties:
                  key:
                    description: The key in the Secret. The field that holds this reference names the default.
                    maxLength: 253
                    type: string
                    pattern: ^[-._a-zA-Z0-9]+$
                  name:
                    description: The name of the Secret.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
              tokenSha256:
                description: The SHA-256 of a token of your own, as 64 hex digits, in place of an issued one.
                type: string
                pattern: ^[0-9a-fA-F]{64}$
            type: object
            x-kubernetes-validations:
            - fieldPath: .defaultProject
              message: project locks the key, so a default has no use; remove one of the two
              rule: '!has(self.project) || !has(self.defaultProject)'
            - fieldPath: .rotation
              message: only an issued token is rotated; to replace your own, add a second key and then delete this one
              rule: '!has(self.rotation) || !(has(self.tokenRef) || has(self.tokenSha256)) || !(has(self.rotation.every) || has(self.rotation.overlap))'
            - message: set at most one of secretName, tokenRef and tokenSha256
              rule: '[has(self.secretName), has(self.tokenRef), has(self.tokenSha256)].filter(x, x).size() <= 1'
            - fieldPath: .retiredTokens
              message: goes with tokenSha256; for an issued token use rotation
              rule: '!has(self.retiredTokens) || has(self.tokenSha256)'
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
        title: GatewayKey
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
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
