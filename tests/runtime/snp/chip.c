// Takes the place of the SEV guest driver under plain QEMU. It offers the kernel's own configfs-tsm
// a provider whose reports come from a test, over a serial port.

#include <linux/acpi.h>
#include <linux/io.h>
#include <linux/module.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/tsm.h>

#define DATA 0x2e8
#define STATUS (DATA + 5)
#define HAS_BYTE 0x01
#define HAS_ROOM 0x20
#define REPORT_BYTES 0x4a0

static void await(u8 state)
{
	while (!(inb(STATUS) & state))
		cond_resched();
}

static int make_report(struct tsm_report *report, void *unused)
{
	u8 *bytes = kvmalloc(REPORT_BYTES, GFP_KERNEL);

	if (!bytes)
		return -ENOMEM;
	for (int i = 0; i < TSM_INBLOB_MAX; i++) {
		await(HAS_ROOM);
		outb(report->desc.inblob[i], DATA);
	}
	for (int i = 0; i < REPORT_BYTES; i++) {
		await(HAS_BYTE);
		bytes[i] = inb(DATA);
	}
	// There is no table of certificates, as under KVM.
	report->outblob = bytes;
	report->outblob_len = REPORT_BYTES;
	return 0;
}

static const struct tsm_ops chip = { .name = "sev_guest", .report_new = make_report };

// The boot fails, and the test with it, if the kernel has taken the host's ACPI tables.
static int __init start(void)
{
	return acpi_disabled ? tsm_register(&chip, NULL) : -EPERM;
}

module_init(start);
MODULE_DESCRIPTION("A simulated SEV-SNP chip, for tests");
// The kernel lends configfs-tsm only to a module that says this.
MODULE_LICENSE("GPL and additional rights");
