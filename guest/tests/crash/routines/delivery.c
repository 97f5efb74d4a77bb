/* Mail is delivered by a link, and moved on by another. */
#include "routine.h"

static void set_up(void)
{
	must(mkdir("tmp", 0755) | mkdir("new", 0755) | mkdir("cur", 0755));
}

static void store(int version)
{
	STEP(put(name("tmp/", version, ""), version));
	SYNC(name("tmp/", version, ""));
	STEP(must(link(name("tmp/", version, ""), name("new/", version, ""))));
	SYNC("new");
	promise(version);
	STEP(must(unlink(name("tmp/", version, ""))));
	STEP(must(link(name("new/", version, ""), name("cur/", version, ""))));
	SYNC("cur");
	STEP(must(unlink(name("new/", version, ""))));
}

static bool has(const char *folder, int version)
{
	return exists(name(folder, version, "")) && whole(get(name(folder, version, ""))) == version;
}

static int recovered(void)
{
	int version = 0;

	while (has("new/", version + 1) || has("cur/", version + 1))
		version++;
	return version;
}
