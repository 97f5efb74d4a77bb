/* A new file is renamed over the old one. */
#include "routine.h"

static void set_up(void)
{
	put("value", 0);
}

static void store(int version)
{
	STEP(put("new", version));
	SYNC("new");
	STEP(must(rename("new", "value")));
	SYNC(".");
	promise(version);
}

static int recovered(void)
{
	return whole(get("value"));
}
