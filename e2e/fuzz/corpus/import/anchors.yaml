model_list:
  - &a {model_name: "m*", litellm_params: {model: openai/gpt-4o, api_key: os.environ/K, rpm: 10}}
  - {<<: *a, model_name: n}
router_settings: {fallbacks: [{n: ["m*"]}]}
