// The requests of a trace, in the file that trace.py writes.

enum verb { GET, SET, DEL };

struct traced {
    nanos at;
    uint32_t verb, key_number, size, lifetime;
};

// Returns NULL if there is no path.
static const struct traced *open_trace(const char *path, uint64_t count) {
    if (!*path) return NULL;
    int file = open(path, O_RDONLY);
    void *requests = mmap(NULL, count * sizeof(struct traced), PROT_READ, MAP_PRIVATE, file, 0);
    if (requests == MAP_FAILED) die(path);
    return requests;
}
