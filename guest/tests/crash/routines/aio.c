/* Each version is appended to one file with Linux AIO. */
#include "routine.h"

#include <linux/aio_abi.h>

static void request(struct iocb block)
{
	static aio_context_t context;
	struct iocb *list = &block;
	struct io_event result;

	if (!context)
		must(syscall(SYS_io_setup, 1, &context));
	must(syscall(SYS_io_submit, context, 1, &list));
	must(syscall(SYS_io_getevents, context, 1, 1, &result, NULL));
	must(result.res);
}

#define REQUEST(kind, ...) request((struct iocb){ .aio_lio_opcode = IOCB_CMD_##kind, __VA_ARGS__ })

static void set_up(void)
{
	put_at("log", O_CREAT, 0, BLOCK, 0);
}

static void store(int version)
{
	long bytes = (long)bytes_of(version, BLOCK), end = version * BLOCK;
	int file = must(open("log", O_WRONLY | O_DIRECT));

	STEP(REQUEST(PWRITE, .aio_fildes = file, .aio_buf = bytes, .aio_nbytes = BLOCK, .aio_offset = end));
	SYNC_BY(REQUEST(FDSYNC, .aio_fildes = file));
	promise(version);
}

static int recovered(void)
{
	int version = 0;

	while (get_at("log", BLOCK, (version + 1) * BLOCK) == version + 1)
		version++;
	return version;
}
