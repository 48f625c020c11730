# Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gateways.penstock.dev
spec:
  group: penstock.dev
  names:
    kind: Gateway
    plural: gateways
    shortNames:
    - pgw
    singular: gateway
    categories:
    - penstock
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.address
      name: Address
      type: string
    - jsonPath: .status.readyReplicas
      name: Proxies
      type: integer
    - jsonPath: .status.version
      name: Version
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
        description: A set of proxies behind a Service of the same name, and the policy for their traffic.
        properties:
          spec:
            description: A set of proxies behind a Service of the same name, and the policy for their traffic.
            properties:
              alerts:
                description: Where alerts are sent, beside Events and metrics. Applied outside the release gate.
                type: object
                properties:
                  signingKeyRef:
                    description: A key to sign alerts with, as Standard Webhooks describes. The key defaults to WEBHOOK_SECRET.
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
                  urlRef:
                    description: A URL to post each alert to as JSON, such as a Slack webhook. The key defaults to WEBHOOK_URL.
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
                    type: object
                required:
                - urlRef
              console:
                description: The web pages and the management API on port 4001. Applied outside the release gate.
                x-kubernetes-validations:
                - fieldPath: .url
                  message: the identity provider must know where to send people back; set url
                  rule: '!has(self.oidc) || has(self.url)'
                properties:
                  accentColor:
                    description: The second colour.
                    type: string
                    pattern: ^#[0-9a-fA-F]{6}$
                  color:
                    description: The main colour, as in "#1f6feb".
                    type: string
                    pattern: ^#[0-9a-fA-F]{6}$
                  logo:
                    description: An image as a data URL, such as data:image/png;base64,… The pages load nothing from elsewhere.
                    maxLength: 65536
                    type: string
                    pattern: ^data:image/(png|jpeg|webp|svg\+xml);base64,[A-Za-z0-9+/]+=*$
                  manage:
                    type: boolean
                    description: 'Whether the proxies may write this Gateway''s resources for the console''s users. Default: false. On a laptop they always may, in the data directory.'
                  maxProjects:
                    description: 'How many Projects an organisation may have before the console makes no more. Default: 100, and any number for the Gateway''s own.'
                    format: int32
                    maximum: 100000.0
                    minimum: 0.0
                    type: integer
                  name:
                    description: 'What the pages are called. Default: Penstock.'
                    maxLength: 60
                    minLength: 1
                    type: string
                  oidc:
                    description: Signing in through an OpenID Connect provider.
                    type: object
                    properties:
                      caRef:
                        description: PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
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
                      clientId:
                        description: The client, whose redirect URI is the console's url with /ui/oidc/callback.
                        maxLength: 512
                        minLength: 1
                        type: string
                      clientSecretRef:
                        description: The client's secret. The key defaults to CLIENT_SECRET.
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
                        type: object
                      domains:
                        type: array
                        description: People with an email address in these domains join the Gateway's own organisation without an invitation.
                        items:
                          maxLength: 253
                          minLength: 1
                          type: string
                        maxItems: 64
                      issuer:
                        description: The provider's issuer URL, exactly as its tokens have it.
                        maxLength: 2048
                        minLength: 1
                        type: string
                      role:
                        description: 'The role that they get. Default: Viewer.'
                        enum:
                        - Owner
                        - Admin
                        - Manager
                        - Developer
                        - Member
                        - Viewer
                        type: string
                      tokenUrl:
                        description: The token endpoint, if it is on another host than the issuer.
                        maxLength: 2048
                        minLength: 1
                        type: string
                      trustEmail:
                        type: boolean
                        description: 'Believe an email address that the provider does not mark as verified. Default: false.'
                    required:
                    - clientId
                    - clientSecretRef
                    - issuer
                  service:
                    description: 'Shared puts port 4001 on the Gateway''s Service. Separate puts it only on the ClusterIP Service NAME-console, so that a load balancer does not publish it. Default: Shared.'
                    enum:
                    - Shared
                    - Separate
                    type: string
                  signup:
                    description: 'Closed needs an invitation. Open lets anyone make an organisation, which cannot spend the gateway''s credentials. Default: Closed.'
                    enum:
                    - Closed
                    - Open
                    type: string
                  trustedProxies:
                    type: array
                    description: 'The addresses and ranges of the reverse proxies whose X-Forwarded-For counts. Default: none.'
                    items:
                      maxLength: 64
                      minLength: 1
                      type: string
                    maxItems: 64
                  url:
                    description: Where people reach port 4001, as in https://llm.example.com. It goes into invitations; with https, cookies are Secure.
                    maxLength: 2048
                    minLength: 1
                    type: string
                type: object
              deployment:
                description: How the proxies run. Changes are applied at once, outside the release gate.
                type: object
                properties:
                  affinity:
                    description: 'The pods'' affinity, as in a Pod. Default: they prefer nodes that have no proxy of this Gateway yet.'
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  commonLabels:
                    additionalProperties:
                      type: string
                    type: object
                    description: Labels for every object that the operator makes for this Gateway, and for the pods.
                    maxProperties: 64
                  drainTimeout:
                    description: 'How long a stopping proxy then waits for its open requests and streams. Default: 10m.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  env:
                    type: array
                    description: More environment variables for the proxy.
                    items:
                      description: An environment variable, as in a container.
                      properties:
                        name:
                          description: The variable's name.
                          maxLength: 256
                          minLength: 1
                          type: string
                        value:
                          description: Its value. Keep a credential in a Secret, and name that in valueFrom.
                          maxLength: 32768
                          type: string
                        valueFrom:
                          description: 'Where its value comes from, as in a container: secretKeyRef, configMapKeyRef, fieldRef or resourceFieldRef.'
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - name
                      type: object
                    maxItems: 256
                  httpsProxy:
                    description: The URL of a forward proxy for calls to https providers, without a password. It becomes HTTPS_PROXY.
                    maxLength: 2048
                    type: string
                  idleTimeout:
                    description: 'How long a caller''s idle connection is kept. Set it above the load balancer''s own. Default: 2m.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  image:
                    description: 'The proxy''s image. Default: the one that the operator was installed with.'
                    maxLength: 1024
                    minLength: 1
                    type: string
                  imagePullSecrets:
                    type: array
                    description: 'The names of Secrets for pulling the image. Default: the names that the operator was installed with.'
                    items:
                      type: string
                    maxItems: 16
                  logLevel:
                    description: 'How much the proxies log. Default: info.'
                    enum:
                    - error
                    - warn
                    - info
                    - debug
                    - trace
                    type: string
                  noProxy:
                    type: array
                    description: Hosts, domains and address ranges that are reached without httpsProxy.
                    items:
                      type: string
                    maxItems: 256
                  nodeSelector:
                    additionalProperties:
                      type: string
                    type: object
                    description: Labels that a node must have to run a proxy.
                  patch:
                    description: A strategic merge patch for the Deployment, whose container is named proxy. It cannot change the selector or owner.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  podAnnotations:
                    additionalProperties:
                      type: string
                    type: object
                    description: Annotations for the pods.
                  podLabels:
                    additionalProperties:
                      type: string
                    type: object
                    description: More labels for the pods.
                  priorityClassName:
                    description: The pods' PriorityClass.
                    maxLength: 253
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  replicas:
                    description: The number of proxies. When omitted, the number is left to an autoscaler, and starts at 1.
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
                  resources:
                    description: 'CPU and memory for each proxy. Default: requests of 100m and 64Mi.'
                    type: object
                    properties:
                      limits:
                        additionalProperties:
                          pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                          x-kubernetes-int-or-string: true
                        description: The most that a proxy may use, by resource name.
                        type: object
                      requests:
                        additionalProperties:
                          pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                          x-kubernetes-int-or-string: true
                        description: What the scheduler sets aside, by resource name.
                        type: object
                  serviceAccountAnnotations:
                    additionalProperties:
                      type: string
                    type: object
                    description: Annotations for the ServiceAccount that the operator makes. Changing them rolls the pods.
                  serviceAccountName:
                    description: 'An existing ServiceAccount for the proxies. Default: one that the operator makes, with the Gateway''s name.'
                    maxLength: 253
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  serviceAnnotations:
                    additionalProperties:
                      type: string
                    type: object
                    description: Annotations for the Service.
                  servicePatch:
                    description: A strategic merge patch for the Service. It cannot change the selector or owner.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  serviceType:
                    description: 'The type of the Service. Default: ClusterIP.'
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                  shutdownDelay:
                    description: 'How long a stopping proxy still accepts connections, while load balancers learn of the stop. Default: 5s.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  tolerations:
                    type: array
                    description: Taints that the pods tolerate.
                    items:
                      description: A toleration, as in a Pod.
                      properties:
                        effect:
                          description: NoSchedule, PreferNoSchedule or NoExecute.
                          type: string
                        key:
                          description: The taint's key.
                          type: string
                        operator:
                          description: Equal or Exists.
                          type: string
                        tolerationSeconds:
                          description: How long a NoExecute taint is tolerated.
                          format: int64
                          type: integer
                        value:
                          description: The taint's value.
                          type: string
                      type: object
                    maxItems: 64
              policy:
                description: How traffic is treated. This is part of the released configuration.
                type: object
                properties:
                  allowedHosts:
                    type: array
                    description: Hosts that /gw/{host}/ reaches, without secrets, though no Provider declares them. Write host or host:port for https, and http://host:port for plain HTTP.
                    items:
                      maxLength: 2048
                      minLength: 1
                      type: string
                    maxItems: 1024
                  auth:
                    description: How callers identify themselves.
                    type: object
                    properties:
                      header:
                        description: 'A header for the token, beside the ones that SDKs use. Default: X-Penstock-Key.'
                        maxLength: 128
                        minLength: 1
                        type: string
                      required:
                        description: 'Whether a request needs a GatewayKey''s token. Default: true.'
                        type: boolean
                  cache:
                    description: 'Answers that are kept and given again. Default: none.'
                    type: object
                    properties:
                      encryptionKeyRef:
                        description: A secret of at least 32 characters. With it the cache is kept, encrypted, in the Gateway's redis. The key defaults to CACHE_KEY.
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
                      maxEntrySize:
                        description: 'The largest answer that is kept; at most 64Mi. Default: 1Mi.'
                        x-kubernetes-int-or-string: true
                        pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                      maxTtl:
                        description: 'The most that a caller can ask for. Default: the ttl.'
                        maxLength: 32
                        type: string
                        pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                      memory:
                        description: 'How much each proxy keeps, when the cache is not in Redis. Default: 32Mi.'
                        x-kubernetes-int-or-string: true
                        pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                      mode:
                        description: 'Auto takes embeddings, calls with temperature 0, calls that send x-penstock-cache-ttl, and those to a Route or Function with a semanticCache. Always takes every chat and embeddings call. Default: Auto.'
                        enum:
                        - Auto
                        - Always
                        - Never
                        type: string
                      ttl:
                        description: 'How long an answer is kept. Default: 168h.'
                        maxLength: 32
                        type: string
                        pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  defaultPrice:
                    description: The price of a model that has none, which is marked as an estimate. Without it, such a model is refused under a limit in dollars.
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
                  defaultProvider:
                    description: The Provider for requests that nothing else takes.
                    maxLength: 253
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  firewall:
                    description: Requests that are refused for what they say.
                    type: object
                    properties:
                      blocklist:
                        type: array
                        description: Terms that get 403 wherever they occur, whatever their case, spacing or Unicode form.
                        items:
                          maxLength: 256
                          minLength: 1
                          type: string
                        maxItems: 10000
                      classifier:
                        description: A model that judges each chat request.
                        type: object
                        properties:
                          action:
                            description: 'Flag only notes it in the request''s record. Default: Block.'
                            enum:
                            - Flag
                            - Block
                            type: string
                          failOpen:
                            description: 'Without a verdict, let the request through in place of answering 503. Default: false, or true under Flag.'
                            type: boolean
                          function:
                            description: The Function to ask.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            type: string
                          instructions:
                            description: 'What it is to look for. Default: prompt injection and jailbreaks.'
                            maxLength: 8192
                            minLength: 1
                            type: string
                          threshold:
                            description: 'The score from which it acts. Default: "0.8".'
                            maxLength: 16
                            type: string
                            pattern: ^(0(\.[0-9]+)?|1(\.0+)?)$
                          timeout:
                            description: 'How long to wait for a verdict. Default: 5s.'
                            maxLength: 32
                            type: string
                            pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          verdictTtl:
                            description: 'How long a proxy remembers a verdict. Default: 1h.'
                            maxLength: 32
                            type: string
                            pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                        required:
                        - function
                  limits:
                    description: Limits for keys, projects and environments.
                    type: object
                    properties:
                      environments:
                        additionalProperties:
                          description: Rates, which answer 429 when they are exceeded, and budgets, which answer 402. Days and months are UTC's.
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
                          type: object
                        type: object
                        description: For all the keys of an environment together, by its name.
                        maxProperties: 64
                      holdOutputTokens:
                        description: 'The most output tokens that an open request holds, unless its key''s recent answers were longer. Default: 4096.'
                        format: int32
                        maximum: 100000000.0
                        minimum: 1.0
                        type: integer
                      perKey:
                        description: For each key, where its own limits set nothing. A key from another namespace can only lower them.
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
                      perProject:
                        description: For each project, where its own limits set nothing.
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
                  logging:
                    description: What goes into the request log.
                    type: object
                    properties:
                      bodyMaxSize:
                        description: 'How much of each body is kept; at most 16Mi. Default: 1Mi.'
                        x-kubernetes-int-or-string: true
                        pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                      captureBodies:
                        description: 'Whether prompts and replies are kept too. Default: false.'
                        type: boolean
                      enabled:
                        description: 'Whether requests are recorded, where there is storage. Default: true.'
                        type: boolean
                  maxRequestSize:
                    description: 'The largest request body, after decompression; at most 1Gi. Default: 32Mi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                  pii:
                    description: Personal data and secrets in what is sent and stored.
                    type: object
                    properties:
                      detectors:
                        description: 'What to look for. Default: all of them.'
                        items:
                          enum:
                          - Email
                          - Phone
                          - SSN
                          - Card
                          - IBAN
                          - Token
                          type: string
                        maxItems: 6
                        type: array
                      fieldDenylist:
                        description: 'Fields of tool arguments, tool results and metadata that are redacted whatever they hold. Case and separators are ignored. Default: email, phone, password, token, secret, ssn, api_key and authorization.'
                        items:
                          maxLength: 128
                          minLength: 1
                          type: string
                        maxItems: 256
                        type: array
                      headerDenylist:
                        type: array
                        description: Headers whose values are redacted in the log. Those that hold credentials are never stored at all.
                        items:
                          maxLength: 128
                          minLength: 1
                          type: string
                        maxItems: 256
                      mode:
                        description: 'RedactStorage keeps it out of the request log and spans. RedactUpstream keeps it from providers too, and Block refuses the request. Default: RedactStorage if bodies are captured, and otherwise Disabled.'
                        enum:
                        - Disabled
                        - RedactStorage
                        - RedactUpstream
                        - Block
                        type: string
                      patterns:
                        type: array
                        description: More to look for.
                        items:
                          properties:
                            name:
                              description: Its type in the placeholder, as in EMPLOYEE_ID.
                              pattern: ^[A-Za-z][A-Za-z0-9_]{0,31}$
                              type: string
                            regex:
                              description: A regular expression in RE2's syntax.
                              maxLength: 2048
                              minLength: 1
                              type: string
                          required:
                          - name
                          - regex
                          type: object
                        maxItems: 64
                      placeholder:
                        description: 'What replaces a value; {type} and {hash} are filled in. Default: `[{type}_REDACTED:{hash}]`.'
                        maxLength: 128
                        type: string
                      saltRef:
                        description: 'The salt of that hash. The key defaults to PII_SALT. Default: a new one for each proxy process.'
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
                      scopes:
                        type: array
                        description: Other modes for some traffic. The one that matches in the most fields wins, and then the first.
                        items:
                          properties:
                            match:
                              description: All the fields that are set must hold.
                              properties:
                                key:
                                  description: A GatewayKey.
                                  maxLength: 320
                                  type: string
                                org:
                                  description: An organisation.
                                  maxLength: 63
                                  type: string
                                project:
                                  description: A Project.
                                  maxLength: 253
                                  type: string
                                provider:
                                  description: A Provider. A request that may reach several gets the strictest of their modes.
                                  maxLength: 253
                                  type: string
                                routePrefix:
                                  description: The start of the path, in whole segments, as in /v1/audio.
                                  maxLength: 256
                                  type: string
                                  pattern: ^/
                              type: object
                            mode:
                              description: The mode for that traffic.
                              enum:
                              - Disabled
                              - RedactStorage
                              - RedactUpstream
                              - Block
                              type: string
                          required:
                          - match
                          - mode
                          type: object
                        maxItems: 256
                      stages:
                        description: 'Which parts are looked at. Default: all of them.'
                        items:
                          enum:
                          - RequestHeaders
                          - RequestBody
                          - ResponseHeaders
                          - ResponseBody
                          type: string
                        maxItems: 4
                        type: array
                  retry:
                    description: Retries for requests whose Route or Function sets none.
                    type: object
                    properties:
                      backoffBase:
                        description: 'The wait before the first retry. It doubles each time, with jitter. Default: 500ms.'
                        maxLength: 32
                        type: string
                        pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                      maxRetries:
                        description: 'How many more times the targets are gone through after all of them failed. Default: 2.'
                        format: int32
                        maximum: 10.0
                        minimum: 0.0
                        type: integer
                  streamIdleTimeout:
                    description: 'How long a reply may be silent once it has started. Default: 5m.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  timeout:
                    description: 'How long an attempt waits for the reply to start. A target, model or Provider may override it. Default: 10m.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
              redis:
                description: Redis or Valkey, through which the proxies share limits and keep spend. Applied outside the release gate.
                type: object
                properties:
                  caRef:
                    description: PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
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
                  cluster:
                    type: boolean
                    description: 'Whether the URL is that of a node of a Redis Cluster. Default: false.'
                  failClosed:
                    type: boolean
                    description: 'While Redis is down, answer 503 to requests that have limits. Default: false, and each proxy applies its share.'
                  urlRef:
                    description: A redis:// URL, or rediss:// for TLS, with any user and password. With ?master_name=NAME it is a Sentinel's. The key defaults to REDIS_URL.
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
                    type: object
                required:
                - urlRef
              releasePolicy:
                description: 'Gated holds changes to the policy, Providers, Routes, Functions and Projects until a Release is Active. Immediate serves each valid change as it arrives. Default: Gated.'
                enum:
                - Gated
                - Immediate
                type: string
              storage:
                description: Where the request log is kept. Without it, a cluster has none and a laptop uses SQLite. Applied outside the release gate.
                x-kubernetes-validations:
                - message: set sqlite for one replica, or else postgres or clickhouse
                  rule: has(self.sqlite) != (has(self.postgres) || has(self.clickhouse))
                properties:
                  clickhouse:
                    description: The same, for more traffic. It takes over the request log from postgres, which keeps the accounts.
                    type: object
                    properties:
                      caRef:
                        description: PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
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
                      urlRef:
                        description: The URL of its HTTP interface, as in https://user:password@host:8443/database. The key defaults to CLICKHOUSE_URL.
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
                        type: object
                    required:
                    - urlRef
                  postgres:
                    description: A database that this Gateway's proxies share, and no other's.
                    type: object
                    properties:
                      caRef:
                        description: PEM certificates. With these, TLS is required and the server is verified. The key defaults to ca.crt.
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
                      dsnRef:
                        description: A postgres:// URL. The key defaults to DSN.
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
                        type: object
                    required:
                    - dsnRef
                  retention:
                    description: 'How long records are kept, at least. They go a whole day at a time. Default: 720h.'
                    maxLength: 32
                    type: string
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                  sqlite:
                    description: A file on a volume, which means one replica. On a laptop it is in the data directory.
                    x-kubernetes-validations:
                    - message: an existing claim is used as it is; remove size, storageClassName and keep
                      rule: '!has(self.existingClaim) || !(has(self.size) || has(self.storageClassName) || has(self.keep))'
                    properties:
                      existingClaim:
                        description: A PersistentVolumeClaim of your own, which the operator never changes or deletes.
                        maxLength: 253
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      keep:
                        description: 'Whether the claim stays when the Gateway is deleted. A new Gateway of the same name takes it over. Default: false.'
                        type: boolean
                      size:
                        description: 'The size of the volume. Default: 10Gi.'
                        x-kubernetes-int-or-string: true
                        pattern: ^[0-9]+(\.[0-9]+)?([KMGT]i|[mkMGT])?$
                      storageClassName:
                        description: 'The volume''s StorageClass, which cannot be changed later. Default: the cluster''s.'
                        maxLength: 253
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: object
                type: object
              telemetry:
                description: Where spans and metrics are sent over OTLP. Applied outside the release gate.
                type: object
                properties:
                  genai:
                    description: For a span of each call to a provider, and metrics, in the GenAI conventions.
                    type: object
                    properties:
                      bearerTokenRef:
                        description: A token for the collector. The key defaults to OTLP_TOKEN.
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
                      caRef:
                        description: PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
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
                      captureContent:
                        description: 'Whether spans have the text of prompts and answers, redacted like the log. Default: false.'
                        type: boolean
                      endpoint:
                        description: The collector's URL, as in http://otel:4317. Over HTTP, /v1/traces and /v1/metrics are added, in place of either if the URL already ends in it.
                        maxLength: 2048
                        minLength: 1
                        type: string
                      environment:
                        description: The value of deployment.environment.name.
                        maxLength: 256
                        minLength: 1
                        type: string
                      headersRef:
                        description: 'Headers for the collector, written as in OTEL_EXPORTER_OTLP_HEADERS: name=value,name=value. The key defaults to OTLP_HEADERS.'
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
                      metrics:
                        description: 'Whether histograms of tokens and durations are sent, every 30 s. Default: true.'
                        type: boolean
                      protocol:
                        description: 'Default: Http on port 4318 or if the endpoint ends in /v1/traces or /v1/metrics, and otherwise Grpc.'
                        enum:
                        - Grpc
                        - Http
                        type: string
                      sampleRatio:
                        description: 'The share of traces that are sent, where the caller has not decided. Default: "0.1" for otlp, and "1" for genai.'
                        maxLength: 16
                        type: string
                        pattern: ^(0(\.[0-9]+)?|1(\.0+)?)$
                      serviceName:
                        description: 'Default: penstock for otlp, and penstock-genai for genai.'
                        maxLength: 256
                        minLength: 1
                        type: string
                      tokenExchange:
                        description: For a collector that takes short-lived tokens from a platform.
                        type: object
                        properties:
                          projectId:
                            description: 'The platform''s project. Default: the name of the request''s.'
                            maxLength: 256
                            minLength: 1
                            type: string
                          tokenRef:
                            description: The credential for requests that send none in x-penstock-authorization. The key defaults to PLATFORM_TOKEN.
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
                          url:
                            description: Where a platform's credential is traded for the collector's token.
                            maxLength: 2048
                            minLength: 1
                            type: string
                        required:
                        - url
                    required:
                    - endpoint
                  otlp:
                    description: For a span of each request, and of its stages. The proxy's OTEL_* variables override it.
                    type: object
                    properties:
                      bearerTokenRef:
                        description: A token for the collector. The key defaults to OTLP_TOKEN.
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
                      caRef:
                        description: PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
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
                      endpoint:
                        description: The collector's URL, as in http://otel:4317. Over HTTP, /v1/traces and /v1/metrics are added, in place of either if the URL already ends in it.
                        maxLength: 2048
                        minLength: 1
                        type: string
                      environment:
                        description: The value of deployment.environment.name.
                        maxLength: 256
                        minLength: 1
                        type: string
                      headersRef:
                        description: 'Headers for the collector, written as in OTEL_EXPORTER_OTLP_HEADERS: name=value,name=value. The key defaults to OTLP_HEADERS.'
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
                      protocol:
                        description: 'Default: Http on port 4318 or if the endpoint ends in /v1/traces or /v1/metrics, and otherwise Grpc.'
                        enum:
                        - Grpc
                        - Http
                        type: string
                      sampleRatio:
                        description: 'The share of traces that are sent, where the caller has not decided. Default: "0.1" for otlp, and "1" for genai.'
                        maxLength: 16
                        type: string
                        pattern: ^(0(\.[0-9]+)?|1(\.0+)?)$
                      serviceName:
                        description: 'Default: penstock for otlp, and penstock-genai for genai.'
                        maxLength: 256
                        minLength: 1
                        type: string
                    required:
                    - endpoint
              tls:
                description: A certificate for traffic, on the Service's port 443, and for the console. Applied outside the release gate.
                type: object
                properties:
                  secretName:
                    description: A Secret with tls.crt and tls.key, as of the type kubernetes.io/tls. A renewal is served without a restart.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secretName
              url:
                description: Where callers outside the cluster reach the gateway, as in https://llm.example.com. The Gateway's status and the console show it. Issued Secrets keep the Service's address.
                maxLength: 2048
                minLength: 1
                type: string
            type: object
          status:
            description: What the operator found. Every kind has the same conditions.
            type: object
            properties:
              address:
                description: 'Where callers reach the gateway: spec.url, or else its Service.'
                type: string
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
              readyReplicas:
                description: How many proxies are ready.
                format: int32
                minimum: 0.0
                type: integer
              version:
                description: The version of Penstock that the ready proxies run. During an upgrade it lists both.
                type: string
            default:
              observedGeneration: -1
        x-kubernetes-validations:
        - message: the Service takes the Gateway's name, so it needs at most 63 lower-case letters, digits and dashes, a letter first
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')
        title: Gateway
        type: object
    served: true
    storage: true
    subresources:
      status: {}
