/* A save whose write, syncs and rename all go through io_uring. */
#include "routine.h"

#include <linux/io_uring.h>

static void request(struct io_uring_sqe entry)
{
	static struct io_uring_params ring;
	static struct io_uring_sqe *entries;
	static char *memory;
	static int file;

	if (!memory) {
		file = must(syscall(SYS_io_uring_setup, 1, &ring));
		memory = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, file, IORING_OFF_SQ_RING);
		entries = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, file, IORING_OFF_SQES);
	}
	unsigned *head = (unsigned *)(memory + ring.cq_off.head);
	struct io_uring_cqe *results = (struct io_uring_cqe *)(memory + ring.cq_off.cqes);

	*entries = entry;
	++*(unsigned *)(memory + ring.sq_off.tail);
	must(syscall(SYS_io_uring_enter, file, 1, 0, 0, NULL, 0));
	while (*head == *(volatile unsigned *)(memory + ring.cq_off.tail))
		syscall(SYS_io_uring_enter, file, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0);
	must(results[(*head)++ % ring.cq_entries].res);
}

#define REQUEST(kind, ...) request((struct io_uring_sqe){ .opcode = IORING_OP_##kind, __VA_ARGS__ })

static void set_up(void)
{
	put("value", 0);
}

static void store(int version)
{
	long bytes = (long)bytes_of(version, VALUE_SIZE), from = (long)"new", to = (long)"value";
	int file;

	STEP(file = must(creat("new", 0644)));
	STEP(REQUEST(WRITE, .fd = file, .addr = bytes, .len = VALUE_SIZE));
	SYNC_BY(REQUEST(FSYNC, .fd = file));
	STEP(REQUEST(RENAMEAT, .fd = AT_FDCWD, .addr = from, .len = AT_FDCWD, .addr2 = to));
	SYNC_BY(REQUEST(FSYNC, .fd = open(".", O_RDONLY)));
	promise(version);
}

static int recovered(void)
{
	return whole(get("value"));
}
