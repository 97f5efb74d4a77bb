/* A small file names the segment that is current. */
#include "routine.h"

static void set_up(void)
{
	put("segment0", 0);
	put_at("current", O_CREAT, 0, 1, 0);
}

static void store(int version)
{
	STEP(put(name("segment", version, ""), version));
	SYNC(name("segment", version, ""));
	SYNC(".");
	STEP(put_at("current.new", O_CREAT, version, 1, 0));
	SYNC("current.new");
	STEP(must(rename("current.new", "current")));
	SYNC(".");
	STEP(must(unlink(name("segment", version - 1, ""))));
	promise(version);
}

static int recovered(void)
{
	return whole(get(name("segment", whole(get_at("current", 1, 0)), "")));
}
