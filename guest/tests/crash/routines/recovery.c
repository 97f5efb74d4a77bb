/*
 * A value is written ahead to a log, which a restart replays.
 * options: --restart
 */
#include "routine.h"

static void set_up(void)
{
	put("value", 0);
}

static void store(int version)
{
	STEP(put("ahead", version));
	SYNC("ahead");
	SYNC(".");
	STEP(put_at("value", 0, version, VALUE_SIZE, 0));
	SYNC("value");
	STEP(must(unlink("ahead")));
	promise(version);
}

/* After a kill, the log that it reads may be only in memory. */
void restart(void)
{
	int version = get("ahead");

	if (version < 0)
		return;
	SYNC("ahead");
	SYNC(".");
	STEP(put_at("value", 0, version, VALUE_SIZE, 0));
	SYNC("value");
	STEP(must(unlink("ahead")));
}

static int recovered(void)
{
	return get("ahead") < 0 ? whole(get("value")) : get("ahead");
}
