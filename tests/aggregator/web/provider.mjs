// A real OpenID provider, node-oidc-provider, with its own pages for signing in and consenting.
// It takes any login. "alias!name" is another person, who gives the address of "name".
import { createRequire } from "node:module";

const [folder, port, redirect] = process.argv.slice(2);
const { default: Provider } = await import(createRequire(`${folder}/`).resolve("oidc-provider"));
new Provider(`http://localhost:${port}`, {
  clients: [{ client_id: "thermoflock", client_secret: "the secret", redirect_uris: [redirect] }],
  claims: { email: ["email", "email_verified"] },
  pkce: { required: () => true },
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub.split("!").pop()}@example.org`, email_verified: !sub.startsWith("unverified") }),
  }),
}).listen(port, "127.0.0.1");
