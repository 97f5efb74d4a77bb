/* A spare file is overwritten, and changes places with the current one. */
#include "routine.h"

static void set_up(void)
{
	put("value", 0);
	put("spare", 0);
}

static void store(int version)
{
	STEP(put_at("spare", 0, version, VALUE_SIZE, 0));
	SYNC("spare");
	STEP(must(renameat2(AT_FDCWD, "spare", AT_FDCWD, "value", RENAME_EXCHANGE)));
	SYNC(".");
	promise(version);
}

static int recovered(void)
{
	return whole(get("value"));
}
