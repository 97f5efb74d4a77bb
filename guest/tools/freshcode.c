/*
 * freshcode: runs the code in three files by turns, each read anew from the disk
 * into the page that the last one left. It fails if the wrong code runs.
 */
#include "common.h"

#include <sys/mman.h>

#define FILES 3

static void write_function(int result)
{
	/* mov $result, %eax; ret */
	unsigned char code[BLOCK] = { 0xb8, result, 0, 0, 0, 0xc3 };
	int file = must(open(numbered("code", result), O_WRONLY | O_CREAT, 0755));

	must(write(file, code, BLOCK));
	must(fsync(file));
	must(close(file));
}

static int call_function(int number)
{
	int file = must(open(numbered("code", number), O_RDONLY));
	void *code = mmap(NULL, BLOCK, PROT_READ | PROT_EXEC, MAP_PRIVATE, file, 0);
	int result;

	if (code == MAP_FAILED)
		err(1, "mmap");
	result = ((int (*)(void))code)();
	must(munmap(code, BLOCK));
	posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
	must(close(file));
	return result;
}

int main(void)
{
	for (int number = 0; number < FILES; number++)
		write_function(number);
	for (int turn = 0; turn < 200; turn++)
		if (call_function(turn % FILES) != turn % FILES)
			errx(1, "turn %d ran the code of another file", turn);
	return 0;
}
