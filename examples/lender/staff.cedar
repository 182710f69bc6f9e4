// Administration. It needs an agent in the group:
//   gec agent add ops --group staff

@id("staff")
permit (principal in Group::"staff", action, resource)
when { context.action like "tool:admin_*" };

@id("admin-tools-for-staff-only")
forbid (principal, action, resource)
when { context.action like "tool:admin_*" }
unless { principal in Group::"staff" };
