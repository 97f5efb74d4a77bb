/* Each version gets two new folders, one inside the other. */
#include "routine.h"

static void set_up(void)
{
}

static void store(int version)
{
	STEP(must(mkdir(name("year", version, ""), 0755)));
	SYNC(".");
	STEP(must(mkdir(name("year", version, "/month"), 0755)));
	SYNC(name("year", version, ""));
	STEP(put(name("year", version, "/month/value"), version));
	SYNC(name("year", version, "/month/value"));
	SYNC(name("year", version, "/month"));
	promise(version);
}

static int recovered(void)
{
	int version = 0;

	while (get(name("year", version + 1, "/month/value")) == version + 1)
		version++;
	return version;
}
