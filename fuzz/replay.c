/* Runs a target on files, with no fuzzer. After --sweep, each file is run again with each of its allocations failing:
 * that one alone, and then all the rest of its step too. */
#include <string.h>

#include "allocation.h"
#include "fuzz.h"

static uint8_t *read_file(const char *path, size_t *size)
{
    FILE *file = fopen(path, "rb");
    if (!file) {
        perror(path);
        exit(2);
    }
    CHECK(!fseek(file, 0, SEEK_END));
    *size = (size_t)ftell(file);
    rewind(file);
    uint8_t *data = malloc(*size);
    CHECK(data && fread(data, 1, *size, file) == *size);
    fclose(file);
    return data;
}

/* Returns how many runs had a failure. */
static unsigned long sweep(const uint8_t *data, size_t size, bool lasting)
{
    for (unsigned long nth = 1;; nth++) {
        sweep_allocation(nth, lasting);
        LLVMFuzzerTestOneInput(data, size);
        bool reached = failed_allocations();
        sweep_allocation(0, false);
        if (!reached)
            return nth - 1;
    }
}

int main(int count, char **arguments)
{
    unsigned long inputs = 0, failures = 0;
    bool sweeps = false;
    for (int i = 1; i < count; i++) {
        if (!strcmp(arguments[i], "--sweep")) {
            sweeps = true;
            continue;
        }
        size_t size;
        uint8_t *data = read_file(arguments[i], &size);
        fprintf(stderr, "%s\n", arguments[i]);
        LLVMFuzzerTestOneInput(data, size);
        if (sweeps)
            failures += sweep(data, size, false) + sweep(data, size, true);
        free(data);
        inputs++;
    }
    printf("%lu inputs, %lu runs with a failed allocation\n", inputs, failures);
    return 0;
}
