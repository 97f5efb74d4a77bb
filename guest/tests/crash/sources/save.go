// Overwrites a file in place.
package main

import (
	"fmt"
	"os"
)

func save(path string) error {
	file, err := os.Create(path) // opens
	if err != nil {
		return err
	}
	fmt.Fprintln(file, "the new contents of", path)
	return file.Close()
}

func main() {
	if save("file") != nil {
		os.Exit(2)
	}
}
