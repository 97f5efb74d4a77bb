// Overwrites a file in place through an ofstream, on a thread of its own.
#include <fstream>
#include <thread>

namespace settings {
void save(const char *path)
{
	std::ofstream file(path); // opens
	file << "the new contents" << std::endl;
}
}

int main()
{
	std::thread(settings::save, "file").join();
}
