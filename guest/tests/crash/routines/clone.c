/*
 * A draft is cloned into a new subvolume.
 * options: --fs btrfs
 */
#include "routine.h"

#include <linux/btrfs.h>
#include <linux/fs.h>

static void set_up(void)
{
}

static void store(int version)
{
	struct btrfs_ioctl_vol_args volume = { 0 };
	int copy;

	strcpy(volume.name, name("volume", version, ""));
	STEP(put("draft", version));
	STEP(must(ioctl(open(".", O_RDONLY), BTRFS_IOC_SUBVOL_CREATE, &volume)));
	SYNC(".");
	STEP(copy = must(creat(name("volume", version, "/copy"), 0644)));
	STEP(must(ioctl(copy, FICLONE, open("draft", O_RDONLY))));
	SYNC(name("volume", version, "/copy"));
	STEP(must(rename(name("volume", version, "/copy"), name("volume", version, "/value"))));
	SYNC(name("volume", version, ""));
	promise(version);
}

static int recovered(void)
{
	int version = 0;

	while (exists(name("volume", version + 1, "/value")))
		whole(get(name("volume", ++version, "/value")));
	return version;
}
