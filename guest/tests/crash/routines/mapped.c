/* A mapped file has two slots, and a header that says which is current. */
#include "routine.h"

static void set_up(void)
{
	put_at("pages", O_CREAT, 0, 1, 0);
	put_at("pages", 0, 0, VALUE_SIZE, BLOCK);
	must(truncate("pages", 5 * BLOCK));
}

static void store(int version)
{
	static char *pages;
	size_t slot = (1 + version % 2 * 2) * BLOCK;

	if (!pages)
		pages = mmap(NULL, 5 * BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, open("pages", O_RDWR), 0);
	STEP(memset(pages + slot, 'a' + version, VALUE_SIZE));
	SYNC_BY(must(msync(pages + slot, VALUE_SIZE, MS_SYNC)));
	STEP(*(volatile char *)pages = 'a' + version);
	SYNC_BY(must(msync(pages, BLOCK, MS_SYNC)));
	promise(version);
}

static int recovered(void)
{
	int version = whole(get_at("pages", 1, 0));

	return whole(get_at("pages", VALUE_SIZE, (1 + version % 2 * 2) * BLOCK) == version ? version : -1);
}
