/* The same two slots and a header, written with O_DIRECT. */
#include "routine.h"

static void set_up(void)
{
	put_at("pages", O_CREAT, 0, BLOCK, 0);
	put_at("pages", 0, 0, 2 * BLOCK, BLOCK);
}

static void store(int version)
{
	STEP(put_at("pages", O_DIRECT, version, 2 * BLOCK, (1 + version % 2 * 2) * BLOCK));
	SYNC("pages");
	STEP(put_at("pages", O_DIRECT, version, BLOCK, 0));
	SYNC("pages");
	promise(version);
}

static int recovered(void)
{
	int version = whole(get_at("pages", BLOCK, 0));

	return whole(get_at("pages", 2 * BLOCK, (1 + version % 2 * 2) * BLOCK) == version ? version : -1);
}
