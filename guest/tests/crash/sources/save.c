/* Overwrites a file in place through stdio, which writes when the file is closed. */
#include <stdio.h>

static int save(const char *path)
{
	FILE *file = fopen(path, "w"); /* opens */

	if (!file)
		return 1;
	fprintf(file, "the new contents of %s\n", path);
	if (fclose(file))
		return 1;
	return puts("saved") < 0;
}

int main(void)
{
	return save("file") ? 2 : 0;
}
