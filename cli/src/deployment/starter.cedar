// Whatever no policy permits is denied. After editing, run `gec policy set`.

@id("within-mandate")
@description("The mandate and the object's state machine already limit what an agent may ask for.")
permit (principal, action, resource);

@id("large-amounts-need-a-human")
@hem_required
permit (principal, action, resource)
when { context.metadata has amount && context.metadata.amount > 1000 };

@id("no-deletion")
forbid (principal, action, resource)
when { context.action like "*delete*" };
