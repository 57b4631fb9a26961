/* Remakes coded.sas7bcat, which neither R nor Python can write: cc make_catalogue.c -lreadstat && ./a.out */
#include <readstat.h>

static ssize_t put(const void *bytes, size_t length, void *file) { return fwrite(bytes, 1, length, file); }

int main(void) {
    readstat_writer_t *writer = readstat_writer_init();
    readstat_set_data_writer(writer, put);
    readstat_label_set_t *arms = readstat_add_label_set(writer, READSTAT_TYPE_DOUBLE, "ARMS");
    readstat_label_double_value(arms, 1, "CBT");
    readstat_label_double_value(arms, 2, "Usual care");
    readstat_begin_writing_sas7bcat(writer, fopen("coded.sas7bcat", "wb"));
    return readstat_end_writing(writer);
}
