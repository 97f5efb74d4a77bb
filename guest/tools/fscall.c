/*
 * fscall COMMAND ARGUMENT...: what the tests need and no shell tool does.
 * A failure prints the call and its error, and exits with 1.
 */
#include "common.h"

#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>

static void rename_noreplace(char **arguments)
{
	must(renameat2(AT_FDCWD, arguments[0], AT_FDCWD, arguments[1], RENAME_NOREPLACE));
}

static void rename_exchange(char **arguments)
{
	must(renameat2(AT_FDCWD, arguments[0], AT_FDCWD, arguments[1], RENAME_EXCHANGE));
}

/* Unlike mv, this neither moves into a directory nor falls back to copying. */
static void rename_plainly(char **arguments)
{
	must(rename(arguments[0], arguments[1]));
}

/* Leaves a socket at the path, having connected to it through that path. */
static void bind_and_connect(char **arguments)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int server = must(socket(AF_UNIX, SOCK_STREAM, 0));
	int client = must(socket(AF_UNIX, SOCK_STREAM, 0));

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", arguments[0]);
	must(bind(server, (struct sockaddr *)&address, sizeof(address)));
	must(listen(server, 1));
	must(connect(client, (struct sockaddr *)&address, sizeof(address)));
}

static void copy_by_splice(char **arguments)
{
	int from = must(open(arguments[0], O_RDONLY));
	int to = must(open(arguments[1], O_WRONLY | O_CREAT | O_TRUNC, 0644));
	int pipe_ends[2];
	long held;

	must(pipe(pipe_ends));
	while ((held = must(splice(from, NULL, pipe_ends[1], NULL, 10000, 0))))
		while (held)
			held -= must(splice(pipe_ends[0], NULL, to, NULL, held, 0));
}

static void create_files(char **arguments)
{
	for (long number = 0; number < atol(arguments[1]); number++)
		create_file(numbered(arguments[0], number));
}

/* Gives each of create_files()'s files a name of 255 bytes. */
static void lengthen_names(char **arguments)
{
	char name[256];

	for (long number = 0; number < atol(arguments[1]); number++) {
		snprintf(name, sizeof(name), "%0255ld", number);
		must(rename(numbered(arguments[0], number), name));
	}
}

/* Writes every second block of FILE, from FIRST to COUNT, filled with its number. */
static void write_alternate_blocks(char **arguments)
{
	int file = must(open(arguments[0], O_WRONLY | O_CREAT, 0644));
	long block[BLOCK / sizeof(long)];

	for (long number = atol(arguments[1]); number < atol(arguments[2]); number += 2) {
		for (size_t word = 0; word < COUNT_OF(block); word++)
			block[word] = number + 1;
		if (must(pwrite(file, block, BLOCK, number * BLOCK)) != BLOCK)
			errx(1, "short write");
	}
	must(fsync(file));
}

/*
 * Lists the working directory. After each "keep" entry it creates three files
 * and deletes one, so that the directory grows and splits under the reader.
 */
static void list_while_changing(char **arguments)
{
	DIR *directory = open_directory(".");
	struct dirent *entry;
	long made = 0;

	while ((entry = next_entry(directory))) {
		puts(entry->d_name);
		if (strncmp(entry->d_name, "keep", 4))
			continue;
		for (int i = 0; i < 3; i++)
			create_file(numbered("passing", made++));
		must(unlink(numbered("passing", made / 3)));
	}
}

/* Lists the working directory, opening it anew and seeking for each entry. */
static void list_by_seeking(char **arguments)
{
	for (long position = 0;;) {
		DIR *directory = open_directory(".");
		struct dirent *entry;

		seekdir(directory, position);
		entry = next_entry(directory);
		if (!entry)
			return;
		puts(entry->d_name);
		position = telldir(directory);
		closedir(directory);
	}
}

/* Gives block 0 of a tinyfs device the CRC-32C of what it now holds. */
static void reseal_superblock(char **arguments)
{
	int device = must(open(arguments[0], O_RDWR | O_SYNC));
	unsigned char block[BLOCK];
	uint32_t checksum = ~0u;

	must(pread(device, block, BLOCK, 0));
	for (int at = 8; at < BLOCK; at++) {
		checksum ^= block[at];
		for (int bit = 0; bit < 8; bit++)
			checksum = checksum >> 1 ^ (checksum & 1 ? 0x82f63b78 : 0);
	}
	checksum = ~checksum;
	must(pwrite(device, &checksum, sizeof(checksum), 4));
}

/* FS_IOC_SHUTDOWN, with any number for its flags. */
static void shut_down(char **arguments)
{
	uint32_t flags = atol(arguments[1]);

	must(ioctl(must(open(arguments[0], O_RDONLY)), _IOR('X', 125, uint32_t), &flags));
}

static void take_lease(char **arguments)
{
	must(fcntl(must(open(arguments[0], O_RDONLY)), F_SETLEASE, F_RDLCK));
}

static const struct command {
	const char *name;
	int argument_count;
	void (*run)(char **arguments);
} commands[] = {
	{ "rename", 2, rename_plainly },
	{ "rename-noreplace", 2, rename_noreplace },
	{ "rename-exchange", 2, rename_exchange },
	{ "socket", 1, bind_and_connect },
	{ "splice", 2, copy_by_splice },
	{ "create", 2, create_files },
	{ "lengthen", 2, lengthen_names },
	{ "alternate", 3, write_alternate_blocks },
	{ "list-while-changing", 0, list_while_changing },
	{ "list-by-seeking", 0, list_by_seeking },
	{ "reseal", 1, reseal_superblock },
	{ "shutdown", 2, shut_down },
	{ "lease", 1, take_lease },
};

int main(int argc, char **argv)
{
	for (size_t i = 0; i < COUNT_OF(commands); i++) {
		if (argc == commands[i].argument_count + 2 && !strcmp(argv[1], commands[i].name)) {
			commands[i].run(argv + 2);
			return 0;
		}
	}
	errx(2, "unknown command, or wrong number of arguments");
}
