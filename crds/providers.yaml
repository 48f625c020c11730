# Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: providers.penstock.dev
spec:
  group: penstock.dev
  names:
    kind: Provider
    plural: providers
    shortNames:
    - pprov
    singular: provider
    categories:
    - penstock
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.type
      name: Type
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
        description: An upstream API and how to reach it. Whoever may write a Provider can send any Secret of its namespace to any host.
        properties:
          spec:
            description: An upstream API and how to reach it. Whoever may write a Provider can send any Secret of its namespace to any host.
            properties:
              anthropicBetas:
                description: The anthropic-beta flags that this upstream accepts; others are removed. When omitted, all are passed on.
                items:
                  maxLength: 128
                  minLength: 1
                  type: string
                maxItems: 128
                type: array
              auth:
                description: 'Where the credential goes. Default: where the type expects it.'
                x-kubernetes-validations:
                - message: set queryParam, or header and scheme, not both
                  rule: '!has(self.queryParam) || (!has(self.header) && !has(self.scheme))'
                properties:
                  header:
                    description: 'The header that carries the credential. Default: the type''s.'
                    maxLength: 128
                    minLength: 1
                    type: string
                  queryParam:
                    description: The query parameter that carries the credential, in place of a header.
                    maxLength: 128
                    minLength: 1
                    type: string
                  scheme:
                    description: 'The word before the credential. Default: Bearer in the Authorization header, none in any other.'
                    maxLength: 64
                    type: string
                type: object
              baseUrl:
                description: 'The address. /v1 is added to a URL without a path; a path is used as written. Default: the vendor''s own.'
                maxLength: 2048
                minLength: 1
                type: string
              caRef:
                description: PEM certificates of a private authority, trusted in place of the system's. The key defaults to ca.crt.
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
              chatApi:
                description: 'For type OpenAI: whether it has /chat/completions. If not, chat calls are translated to Responses. Default: true.'
                type: boolean
              credentialRef:
                description: The gateway's credential for this Provider. The key defaults to `<NAME>_API_KEY`, after this Provider's name.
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
              defaultModel:
                description: The model for a request that names none.
                maxLength: 256
                minLength: 1
                type: string
              fallback:
                type: array
                description: Providers to try next, in order, for requests that no Route or Function takes.
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  type: string
                maxItems: 16
              forwardHeaders:
                type: array
                description: Callers' headers to pass on, beside those that the format is known to use.
                items:
                  maxLength: 128
                  minLength: 1
                  type: string
                maxItems: 64
              gatewayRef:
                description: 'The Gateway that uses this Provider. Default: the one named penstock.'
                type: object
                properties:
                  name:
                    description: The name of a Gateway in this namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
              gcpProject:
                description: The Google Cloud project, for Gemini or Claude on Vertex AI.
                maxLength: 100
                type: string
                pattern: ^[a-z0-9][-.:a-z0-9]*$
              headers:
                additionalProperties:
                  type: string
                type: object
                description: Headers for every request. They are stored in the clear, so keep credentials in credentialRef.
                maxProperties: 64
              maxCompletionTokens:
                description: 'Whether calls that are translated to chat use max_completion_tokens in place of max_tokens. Default: true at OpenAI''s and Azure''s hosts, and for OpenAI''s reasoning models.'
                type: boolean
              mode:
                description: 'For requests that no Route or Function takes: Passthrough forwards the caller''s credential, and Managed uses credentialRef. Default: Passthrough.'
                enum:
                - Passthrough
                - Managed
                type: string
              modelMapping:
                additionalProperties:
                  description: The name of a model.
                  maxLength: 256
                  minLength: 1
                  type: string
                type: object
                description: The upstream's names for models, by the name that a caller or target gives.
                maxProperties: 2048
              models:
                type: array
                description: The models that it takes directly; a target may name any model. When omitted, it takes any model on its own format's paths.
                items:
                  description: A model that the Provider takes directly.
                  properties:
                    maxOutputTokens:
                      description: Its output limit. A translated call gets no more, and gets this where the format needs a limit and has none.
                      format: int32
                      maximum: 100000000.0
                      minimum: 1.0
                      type: integer
                    name:
                      description: The name that callers send.
                      maxLength: 256
                      minLength: 1
                      type: string
                    price:
                      description: 'What it costs, in US dollars for a million tokens. Default: the built-in table''s price, if it has one.'
                      type: object
                      properties:
                        audioInput:
                          description: 'Input that is audio. Default: as input.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        audioOutput:
                          description: 'Output that is audio. Default: as output.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        cacheRead:
                          description: 'Input that is read from a cache. Default: as input.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        cacheWrite:
                          description: 'Input that is written to a cache. Default: as input.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        cacheWrite1h:
                          description: 'Input that is written to a cache for an hour. Default: as cacheWrite.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        imageInput:
                          description: 'Input that is an image. Default: as input.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        imageOutput:
                          description: 'Output that is an image. Default: as output.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        input:
                          description: Input that is not cached.
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        output:
                          description: Output.
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        perFileSearch:
                          description: 'US dollars for each search of stored files by the provider''s own tool. Default: "0".'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        perRequest:
                          description: 'US dollars for each request that is answered, or for each image that it makes. Default: "0".'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        perWebSearch:
                          description: 'US dollars for each search of the web by the provider''s own tool. Default: "0".'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        reasoning:
                          description: 'Output that is reasoning. Default: as output.'
                          maxLength: 32
                          type: string
                          pattern: ^[0-9]+(\.[0-9]+)?$
                        tiers:
                          type: array
                          description: Other rates for all the tokens of a request with a long input. A rate that a tier omits is as before it.
                          items:
                            description: The rates for a long input.
                            properties:
                              above:
                                description: It applies to a request with more input tokens than this, cached ones included.
                                format: int32
                                maximum: 1000000000.0
                                minimum: 1.0
                                type: integer
                              audioInput:
                                description: 'Input that is audio. Default: as input.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              audioOutput:
                                description: 'Output that is audio. Default: as output.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              cacheRead:
                                description: 'Input that is read from a cache. Default: as input.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              cacheWrite:
                                description: 'Input that is written to a cache. Default: as input.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              cacheWrite1h:
                                description: 'Input that is written to a cache for an hour. Default: as cacheWrite.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              imageInput:
                                description: 'Input that is an image. Default: as input.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              imageOutput:
                                description: 'Output that is an image. Default: as output.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              input:
                                description: Input that is not cached.
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              output:
                                description: Output.
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                              reasoning:
                                description: 'Output that is reasoning. Default: as output.'
                                maxLength: 32
                                type: string
                                pattern: ^[0-9]+(\.[0-9]+)?$
                            required:
                            - above
                            type: object
                          maxItems: 8
                    reasoning:
                      description: 'Whether translated calls may carry reasoning settings to it. Default: judged by its name.'
                      type: boolean
                    timeout:
                      description: 'How long an attempt waits for the reply to start. Default: the Provider''s.'
                      maxLength: 32
                      type: string
                      pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  required:
                  - name
                  type: object
                maxItems: 2048
              pathPrefix:
                description: A path that goes between baseUrl and the operation, such as /openai/deployments/gpt-4o.
                maxLength: 1024
                minLength: 1
                type: string
              queryParams:
                additionalProperties:
                  type: string
                type: object
                description: Query parameters for every request.
                maxProperties: 64
              readAfterCancel:
                description: 'For a provider that bills a whole stream even if the caller leaves, as Bedrock does: how long to read on in order to learn the usage. Default: cancel at once, and estimate it.'
                maxLength: 32
                type: string
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
              reasoningContent:
                description: 'Whether calls that are translated to chat send earlier thinking back as reasoning_content. Default: all of it to DeepSeek and Kimi, and elsewhere what came from such a server.'
                type: boolean
              region:
                description: 'The region of Bedrock or Vertex AI, which gives the default address. Default for Vertex AI: global.'
                maxLength: 40
                type: string
                pattern: ^[a-z]+(-[a-z0-9]+)*$
              responsesApi:
                description: 'For type OpenAI: whether it has /responses. If not, such calls are translated to chat. Default: true at OpenAI''s and Azure''s hosts, and wherever chatApi is false.'
                type: boolean
              routePrefix:
                description: Also serve the provider's whole API under this path, such as /openai.
                maxLength: 256
                minLength: 1
                type: string
              signIn:
                description: Signs in to a cloud, in place of credentialRef.
                x-kubernetes-validations:
                - message: 'set either secretName or workloadIdentity: true'
                  rule: has(self.secretName) != (has(self.workloadIdentity) && self.workloadIdentity)
                properties:
                  cloud:
                    description: Whose credentials these are.
                    enum:
                    - AWS
                    - Google
                    - Azure
                    type: string
                  secretName:
                    description: 'A Secret with service credentials. AWS: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps AWS_SESSION_TOKEN. Google: GOOGLE_CREDENTIALS, a key file''s JSON. Azure: AZURE_TENANT_ID, AZURE_CLIENT_ID, AZURE_CLIENT_SECRET and perhaps AZURE_AUTHORITY_HOST.'
                    maxLength: 253
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  workloadIdentity:
                    description: Use the identity of the proxy's ServiceAccount. It goes only to that cloud's own AI hosts.
                    type: boolean
                required:
                - cloud
                type: object
              suspended:
                type: boolean
                description: 'Send nothing to this Provider. Default: false.'
              timeout:
                description: 'How long an attempt waits for the reply to start. Default: the Gateway''s.'
                maxLength: 32
                type: string
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
              type:
                description: The wire format. HTTP is any other API, reached at /gw/{host}/. Mock answers by itself.
                enum:
                - OpenAI
                - Anthropic
                - Ollama
                - Gemini
                - Bedrock
                - HTTP
                - Mock
                type: string
            required:
            - type
            type: object
            x-kubernetes-validations:
            - fieldPath: .baseUrl
              message: type HTTP has no default address; set baseUrl
              rule: self.type != 'HTTP' || has(self.baseUrl)
            - fieldPath: .region
              message: type Bedrock needs a region, such as us-east-1
              rule: self.type != 'Bedrock' || has(self.region) || (has(self.baseUrl) && !has(self.signIn))
            - fieldPath: .gcpProject
              message: Vertex AI serves the types Gemini and Anthropic; change the type or remove this
              rule: '!has(self.gcpProject) || self.type == ''Gemini'' || self.type == ''Anthropic'''
            - fieldPath: .region
              message: is for type Bedrock, or goes with gcpProject; remove it
              rule: '!has(self.region) || self.type == ''Bedrock'' || has(self.gcpProject)'
            - fieldPath: .signIn
              message: set signIn or credentialRef, not both
              rule: '!has(self.signIn) || !has(self.credentialRef)'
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
        required:
        - spec
        title: Provider
        type: object
    served: true
    storage: true
    subresources:
      status: {}
