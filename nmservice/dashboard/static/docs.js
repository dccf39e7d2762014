"use strict";

const dark = matchMedia("(prefers-color-scheme: dark)");
dark.onchange = () => document.documentElement.classList.toggle("dark-mode", dark.matches);
dark.onchange();

attempt(async () => {
  const description = await (await call("GET", `${ROOT}openapi.json`)).json();
  SwaggerUIBundle({
    spec: { ...description, servers: [{ url: ROOT.slice(0, -1) }] },
    dom_id: "#swagger",
    deepLinking: true,
    validatorUrl: null,
    defaultModelsExpandDepth: 0,
    // With this header, "Try it out" works on the dashboard's cookie.
    requestInterceptor: (request) => ({ ...request, headers: { ...request.headers, ...SAME_SITE } }),
  });
});
