/* Each version has a folder, and a symbolic link leads to the current one. */
#include "routine.h"

static void set_up(void)
{
	must(mkdir("releases", 0755) | mkdir("releases/0", 0755) | symlink("releases/0", "current"));
	put("current/value", 0);
}

static void store(int version)
{
	STEP(must(mkdir("staged", 0755)));
	STEP(put("staged/value", version));
	SYNC("staged/value");
	SYNC("staged");
	STEP(must(rename("staged", name("releases/", version, ""))));
	SYNC("releases");
	STEP(must(symlink(name("releases/", version, ""), "next")));
	STEP(must(rename("next", "current")));
	SYNC(".");
	promise(version);
}

static int recovered(void)
{
	return whole(get("current/value"));
}
