/* The yardstick for boot images: packs or unpacks chunks of NRV2B with libucl.
   usage: ucl pack|unpack <input >output. Unpacking keeps the result in memory, and prints its size. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucl/ucl.h>

#define CHUNK 65536
#define MOST_IMAGE (256u << 20)

static unsigned char plain[CHUNK], packed[2 * CHUNK];

static int pack(void) {
    /* Three quarters of a chunk always fit a length of 16 bits, even where they do not shrink. */
    for (size_t len; (len = fread(plain, 1, CHUNK / 4 * 3, stdin)) > 0;) {
        ucl_uint size;
        if (ucl_nrv2b_99_compress(plain, len, packed, &size, NULL, 2, NULL, NULL) != UCL_E_OK) return 1;
        putchar(size >> 8);
        putchar(size & 255);
        fwrite(packed, 1, size, stdout);
    }
    return fwrite("\0\0", 1, 2, stdout) != 2;
}

static int unpack(void) {
    unsigned char *image = malloc(MOST_IMAGE), header[2];
    size_t total = 0, size;
    while (image && fread(header, 1, 2, stdin) == 2 && (size = header[0] << 8 | header[1]) > 0) {
        ucl_uint len = CHUNK;
        if (total + CHUNK > MOST_IMAGE || fread(packed, 1, size, stdin) != size) return 1;
        if (ucl_nrv2b_decompress_8(packed, size, image + total, &len, NULL) != UCL_E_OK) return 1;
        total += len;
    }
    return printf("%zu\n", total) < 0;
}

int main(int count, char **words) {
    if (count != 2 || ucl_init() != UCL_E_OK) return 2;
    return strcmp(words[1], "pack") == 0 ? pack() : unpack();
}
