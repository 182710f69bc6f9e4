// Whatever no policy permits is denied. After editing, run `gec policy set --strict`.
// A tool call is the action "tool:NAME", and its arguments are context.metadata.

@id("within-mandate")
@description("The mandate and the object's state machine already limit what an agent may ask for.")
permit (principal, action, resource);

// Cedar compares only whole numbers, so this reads the arguments with their fractions rounded up.
// An amount that is no number at all is denied.
@id("large-amounts-need-a-human")
@hem_required
permit (principal, action, resource)
when { context.rounded_up has amount && context.rounded_up.amount > 1000 };

@id("no-deletion")
forbid (principal, action, resource)
when { context.action like "*delete*" || context.action like "*Delete*" };
