// Accounts. The application says whom each task is for:
//   with agent.session(on_behalf_of="C-1001"): ...
//   gec mcp --on-behalf-of C-1001 ...

@id("accounts")
permit (principal, action == Action::"tool:read_account", resource);

@id("own-account-only")
forbid (principal, action == Action::"tool:read_account", resource)
unless {
  context has end_user && context.metadata has customer && context.metadata.customer == context.end_user
};
