// The validator badge would call out to the internet.
SwaggerUIBundle({ url: "docs.json", dom_id: "#swagger-ui", validatorUrl: null });
