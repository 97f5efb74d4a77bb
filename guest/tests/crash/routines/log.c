/* Each version is appended to a log, which a checkpoint then replaces with a new one. */
#include "routine.h"

static void set_up(void)
{
	put("checkpoint", 0);
}

static void store(int version)
{
	STEP(put_at(name("log.", version, ""), O_CREAT, version, 10, 0));
	SYNC(".");
	STEP(put_at(name("log.", version, ""), O_APPEND, version, VALUE_SIZE, 0));
	SYNC(name("log.", version, ""));
	promise(version);
	STEP(put("checkpoint.new", version));
	SYNC("checkpoint.new");
	STEP(must(rename("checkpoint.new", "checkpoint")));
	SYNC(".");
	STEP(must(unlink(name("log.", version, ""))));
}

static int recovered(void)
{
	int version = whole(get("checkpoint"));

	return get_at(name("log.", version + 1, ""), VALUE_SIZE, 10) < 0 ? version : version + 1;
}
