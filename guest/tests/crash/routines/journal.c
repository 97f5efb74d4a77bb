/* The old value goes to a journal, and truncating that commits the new one. */
#include "routine.h"

static void set_up(void)
{
	put("value", 0);
	put_at("journal", O_CREAT, 0, 0, 0);
}

static void store(int version)
{
	STEP(put_at("journal", 0, version - 1, VALUE_SIZE, 0));
	SYNC("journal");
	STEP(put_at("value", 0, version, VALUE_SIZE, 0));
	SYNC("value");
	STEP(must(truncate("journal", 0)));
	SYNC("journal");
	promise(version);
}

static int recovered(void)
{
	return get("journal") < 0 ? whole(get("value")) : get("journal");
}
