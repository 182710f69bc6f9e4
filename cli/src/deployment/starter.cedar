// Whatever no policy permits is denied. After editing, run `gec policy set`.
// A tool call is the action "tool:NAME", and its arguments are context.metadata.

@id("within-mandate")
@description("The mandate and the object's state machine already limit what an agent may ask for.")
permit (principal, action, resource);

// Cedar compares only whole numbers. An amount such as 9.99 or "20" cannot be checked, so it is denied.
@id("large-amounts-need-a-human")
@hem_required
permit (principal, action, resource)
when { context.metadata has amount && context.metadata.amount > 1000 };

@id("no-deletion")
forbid (principal, action, resource)
when { context.action like "*delete*" || context.action like "*Delete*" };
